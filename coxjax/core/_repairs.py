"""Priors that NumPyro describes wrongly or cannot draw from, mended; and a trial of strange ones.

The subclasses keep NumPyro's names, so that a prior prints and is saved as its owner wrote it.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro.distributions import Distribution, biject_to, constraints, transforms
from scipy.special import expit

from coxjax.numerics._arrays import Numeric, bisect
from coxjax.numerics._precision import in_float64

_MONOTONE: dict[type, Callable[..., np.ndarray]] = {
    transforms.AffineTransform: lambda t, x: np.asarray(t.loc) + np.asarray(t.scale) * x,
    transforms.ExpTransform: lambda t, x: np.exp(x),
    transforms.PowerTransform: lambda t, x: x ** np.asarray(t.exponent),
    transforms.SigmoidTransform: lambda t, x: expit(x),
    transforms.SoftplusTransform: lambda t, x: np.logaddexp(0, x),
}
_TRUNCATED = (
    dist.LeftTruncatedDistribution,
    dist.RightTruncatedDistribution,
    dist.TwoSidedTruncatedDistribution,
)
_SOUND = (
    *(dist.Normal, dist.HalfNormal, dist.LogNormal, dist.Cauchy, dist.HalfCauchy, dist.StudentT),
    *(dist.Gamma, dist.InverseGamma, dist.Exponential, dist.Beta, dist.Dirichlet, dist.Uniform),
    *(dist.LogUniform, dist.MultivariateNormal, *_TRUNCATED),
)


def limits(support: constraints.Constraint) -> tuple[Numeric, Numeric]:
    """Return the lowest and the highest value in a support."""
    while hasattr(support, "base_constraint"):
        support = support.base_constraint
    if isinstance(support, type(constraints.simplex)):
        return 0.0, 1.0
    if isinstance(support, type(constraints.positive_ordered_vector)):
        return 0.0, np.inf
    return getattr(support, "lower_bound", -np.inf), getattr(support, "upper_bound", np.inf)


class StudentT(dist.StudentT):
    """With the quantiles that a truncated t draws by, which NumPyro takes from TensorFlow."""

    def icdf(self, q: Numeric) -> jax.Array:
        """Invert the distribution function, in the lower tail where it is accurate."""
        tail = jnp.minimum(q, 1 - q) + jnp.zeros(self.batch_shape)

        def is_before(point: jax.Array) -> jax.Array:
            ratio = self.df / (self.df + jnp.sinh(point) ** 2)
            return jax.scipy.special.betainc(self.df / 2, 0.5, ratio) > 2 * tail

        distance = jnp.sinh(bisect(is_before, 0 * tail, 0 * tail + 300, steps=60))
        return self.loc + self.scale * jnp.where(q < 0.5, -distance, distance)


class TransformedDistribution(dist.TransformedDistribution):
    """With the image of the base's support as its own, where NumPyro gives the last codomain."""

    pytree_data_fields = ("_image",)

    def __init__(
        self, base_distribution: Distribution, transforms: list[transforms.Transform]
    ) -> None:
        super().__init__(base_distribution, transforms)
        self._image = _image(self)

    @property
    def support(self) -> constraints.Constraint:
        """Where the draws lie."""
        return self._image or super().support


def _is_monotone(prior: dist.TransformedDistribution) -> bool:
    return not prior.event_shape and all(type(step) in _MONOTONE for step in prior.transforms)


def _image(prior: dist.TransformedDistribution) -> constraints.Constraint | None:
    """Return where monotone transforms take their base's support; None if that is all numbers."""
    if not _is_monotone(prior):
        return None
    ends = [np.asarray(end, np.float64) for end in limits(prior.base_dist.support)]
    with np.errstate(all="ignore"):
        for step in prior.transforms:
            ends = [_MONOTONE[type(step)](step, end) for end in ends]
    low, high = np.asarray(np.minimum(*ends)), np.asarray(np.maximum(*ends))
    if np.isfinite(low).all():
        is_bounded = np.isfinite(high).all()
        return constraints.interval(low, high) if is_bounded else constraints.greater_than(low)
    return constraints.less_than(high) if np.isfinite(high).all() else None


def mended(prior: Distribution) -> Distribution:
    """Return the same law, in a form that knows its support and can be drawn from."""

    def is_inner(node: object) -> bool:
        return node is not prior and isinstance(node, Distribution)

    def mend(node: object) -> object:
        if type(node) is dist.StudentT and isinstance(prior, _TRUNCATED):
            twin = object.__new__(StudentT)
            twin.__dict__.update(vars(node))
            return twin
        return mended(node) if isinstance(node, Distribution) else node

    result = jax.tree.map(mend, prior, is_leaf=is_inner)
    if type(result) is dist.TransformedDistribution and _image(result) is not None:
        return TransformedDistribution(result.base_dist, result.transforms)
    return result


def _is_sound(prior: Distribution) -> bool:
    if isinstance(prior, dist.ExpandedDistribution | dist.Independent):
        return _is_sound(prior.base_dist)
    if type(prior) is TransformedDistribution:
        return _is_sound(prior.base_dist)
    return type(prior) in _SOUND or type(prior).__module__.startswith("coxjax.")


@in_float64
def flaw(prior: Distribution) -> str | None:
    """Say why a sampler could not use a prior, or return None. Strange priors are tried out."""
    if isinstance(prior, dist.Delta):
        return "it is a single value"
    if _is_sound(prior):
        return None
    steps = prior.transforms if type(prior) is dist.TransformedDistribution else []
    if any(isinstance(step, transforms.AbsTransform) for step in steps):
        return "NumPyro counts one sign only under AbsTransform, and both in FoldedDistribution"
    try:
        bijection = biject_to(prior.support)
        shape = (5, *bijection.inverse_shape(prior.shape()))
        points = bijection(jnp.broadcast_to(jnp.linspace(-3, 3, 5), shape[::-1]).T)
        draws = prior.sample(jax.random.key(0), (5,))
        if not (jnp.isfinite(prior.log_prob(draws)).all() and prior.support(draws).all()):
            return "its own draws have no finite density"
        is_covered = not jnp.isnan(prior.log_prob(points)).any()
        if steps:
            before = transforms.ComposeTransform(steps).inv(points)
            is_covered = is_covered and bool(prior.base_dist.support(before).all())
    except (NotImplementedError, ImportError, ValueError) as error:
        return f"NumPyro cannot draw from it, evaluate it or unconstrain it ({error!r:.120})"
    return None if is_covered else "it has no density on part of the support that it declares"
