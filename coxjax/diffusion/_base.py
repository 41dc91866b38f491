"""What the samplers, the likelihood and the simulator know of the model: its parts and its path."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpyro.distributions as dist

from coxjax.core._model import Plan
from coxjax.core._parts import is_on, option
from coxjax.core._priors import Parameter
from coxjax.data import Data, Events
from coxjax.diffusion._links import Exp, Link
from coxjax.diffusion._processes import OU, Brownian, Diffusion, is_gaussian
from coxjax.terms import Term
from coxjax.terms._laplace import Field
from coxjax.terms._model import TermModel


class Path(NamedTuple):
    """X at knots.

    Attributes
    ----------
    times : (knots,)
        Sorted, and padded by repeating the last. They include all events, and all steps of the
        exposure and of the terms.
    values : (knots,)
        X, of unit volatility.
    exposure : (knots - 1,)
        The exposure under which each piece is known to have no event: 0 in a gap.
    is_valid : ()
        False if a bound of the model's was violated on the way to this path.
    """

    times: jax.Array
    values: jax.Array
    exposure: jax.Array
    is_valid: jax.Array


class DiffusionModel(TermModel[Data, Plan, Path]):
    """A diffusion, a link, terms and a background; `DiffusionCox` adds the operations."""

    diffusion: Diffusion = OU()
    link: Link = Exp()
    terms: Sequence[Term] = dataclasses.field(default=(), kw_only=True)
    background: Parameter = option()

    def __post_init__(self) -> None:
        for name, kind, example in (("diffusion", Diffusion, "OU()"), ("link", Link, "Exp()")):
            if not isinstance(getattr(self, name), kind):
                raise TypeError(
                    f"{name}={getattr(self, name)!r} is not a {kind.__name__}. "
                    f"Give one such as {name}=cx.diffusion.{example}."
                )
        super().__post_init__()

    def _is_log_gaussian(self, data: Data) -> bool:
        """Say whether the log rate is Gaussian, and enters the likelihood as `Knots` need."""
        start = self.diffusion.start
        is_normal = type(start) is dist.Normal or not isinstance(start, dist.Distribution)
        is_hidden = isinstance(data, Events) and is_on(self.background)
        is_exp = type(self.link) is Exp
        return is_gaussian(self.diffusion) and is_exp and is_normal and not is_hidden

    def _field(self, times: jax.Array) -> Field:
        """Return the law of Y at sorted times from 0, if Gaussian. With every parameter fixed."""
        process = cast(OU | Brownian, self.diffusion)
        start, rho, lasting = process.start, process._reversion, 0.5 / process._reversion
        mean, variance = (0.0, lasting) if start is None else (start, 0.0)
        if isinstance(start, dist.Normal):
            mean, variance = start.loc, start.scale**2
        mean = 0 * times if start is None else process.sigma * mean * jnp.exp(-rho * times)
        return Field.of(times, rho, process.sigma**2 * lasting, process.sigma**2 * variance, mean)

    def _path_of(self, data: Data, times: jax.Array, log_mean: jax.Array, y: jax.Array) -> Path:
        """The knots are so close that the data say nothing more of the bridges between them."""
        values = self.diffusion.lamperti(y)
        return Path(times, values, jnp.zeros(times.size - 1), jnp.asarray(True))

    @property
    def _is_plain(self) -> bool:
        """Whether the rate is the link's alone."""
        return not (self.terms or is_on(self.background))
