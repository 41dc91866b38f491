"""The log-Gaussian Cox process on bins (van Lieshout, section 7).

The intensity is constant within each bin. In bin i, whose middle is tᵢ, it is μᵢ exp(Sᵢ), where

    log μᵢ = level + Σ terms,    Cov(Sᵢ, Sⱼ) = σ² exp(-β |tᵢ - tⱼ|),    E Sᵢ = -σ²/2,

so μ is the mean rate; a background is added to both. The count has the mean exposure × width ×
intensity. S is Markov, so everything here costs O(bins), and bins may be uneven or missing.
"""

import math
from collections.abc import Mapping
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

from coxjax.core import LikelihoodInfo, Plan, Scale, Simulation
from coxjax.core._derivatives import INPUTS
from coxjax.core._filter import Observed, Pass
from coxjax.core._method import Method
from coxjax.core._model import Curve
from coxjax.core._priors import Params, is_traced
from coxjax.data import Counts
from coxjax.inference.importance import _sampler
from coxjax.log_gaussian import _filter, _joint, _likelihood, _mala
from coxjax.log_gaussian._base import FieldModel, FieldPath
from coxjax.log_gaussian._field import Field, Pseudo
from coxjax.log_gaussian._likelihood import FieldPlan
from coxjax.numerics._gauss_markov import recurrence
from coxjax.numerics._random import as_splitmix, normal
from coxjax.terms._counted import Counted
from coxjax.terms._frame import Bins
from coxjax.terms._gaussian import GaussianPlan


class LogGaussian(FieldModel):
    """Counts whose log rate is a regression plus an Ornstein-Uhlenbeck field, constant in each bin.

    Parameters
    ----------
    terms
        What the log of the mean rate has beside `level`: terms from ``cx.terms``.
    sigma2
        The field's variance. By default the square of a standard normal.
    beta
        The rate at which its correlation decays, per unit of time. By default log-normal and wide,
        around 50 over the window's length.
    level
        The log of the mean rate where the terms are 0. By default normal, around the data's.
    background
        A steady rate that is added. Give None or a prior to estimate it.
    dispersion
        d makes counts negative binomial, with variance μ + dμ². Give None or a prior to estimate
        it, for counts that scatter from bin to bin about a smoother rate.

    Examples
    --------
    >>> from coxjax.log_gaussian import Trend, Weekday
    >>> LogGaussian([Weekday(), Trend()], beta=1.0).free
    ('weekday', 'trend', 'sigma2', 'level')
    """

    methods = ("joint", "mala", "importance", "laplace")
    _takes = (Counts,)
    _path_type = FieldPath
    _is_constant_in_bins = True  # so that a predicted count's events are uniform in its bin
    _follows_any_curve = True  # so that smooth counts need no check for overdispersion
    _has_terms_in_gaps = True
    _has_continuous_states = True

    def default_priors(self, scale: Scale) -> Mapping[str, dist.Distribution]:
        return {
            **super().default_priors(scale),
            "sigma2": dist.Gamma(0.5, 0.5),
            "beta": dist.LogNormal(math.log(50 / scale.duration), 1.5),
            "level": dist.Normal(math.log(scale.rate), 2.5),
        }

    # Sampling

    def _plan(self, data: Counts, method: str) -> Plan:
        self._check(data)
        if method == "mala" and self.free:
            raise ValueError(
                f"method='mala' samples the field alone, but {', '.join(self.free)} are free. Fix "
                "them with model.fix(params), from cx.log_gaussian.regression and "
                "minimum_contrast, or use method='joint'."
            )
        return FieldPlan(method) if method in ("joint", "mala") else GaussianPlan(method)

    def _likelihood_plan(self, params: Params, data: Counts, plan: Plan | None) -> FieldPlan:
        plan = super()._likelihood_plan(params, data, plan or FieldPlan("joint"))
        return plan if isinstance(plan, FieldPlan) else FieldPlan(plan.method)

    def _derivatives_in(self, data: Counts) -> tuple[str, ...]:
        return INPUTS

    def _log_likelihood(self, data: Counts, plan: Plan) -> jax.Array:
        return _likelihood.log_likelihood(self, data, cast(FieldPlan, plan))

    def _log_likelihood_with_info(
        self, data: Counts, plan: Plan
    ) -> tuple[jax.Array, LikelihoodInfo]:
        return _likelihood.log_likelihood_with_info(self, data, cast(FieldPlan, plan))

    def _filter(
        self, data: Counts, times: jax.Array, plan: FieldPlan, observed: Observed | None
    ) -> Pass:
        return _filter.filtered(self, data, times, plan.nodes)

    def _filter_cost(self, data: Counts) -> float:
        return 2e-5

    def _method(self, plan: Plan) -> Method:
        methods: dict[str, Method] = {"joint": _joint, "mala": _mala}
        return methods.get(plan.method, _sampler)

    # Paths

    def intensity(
        self, key: jax.Array, params: Params, path: FieldPath, times: jax.Array
    ) -> jax.Array:
        """Return the rate, before exposure, in the bin of each of `times`."""
        return self._at(params)._with_background(jnp.exp(path.pick(path.log_rate, times)))

    def _own_rate(self, key: jax.Array, path: FieldPath, times: jax.Array) -> jax.Array:
        return jnp.exp(path.pick(path.log_rate, times) - self._log_factor_at(times))

    def integrated(
        self, key: jax.Array, params: Params, path: FieldPath, edges: jax.Array
    ) -> jax.Array:
        """Return the intensity's integral between `edges`, exactly."""
        background = self._at(params)._with_background(jnp.zeros(()))
        return jnp.diff(path.area(edges)) + background * jnp.diff(edges)

    def curves(self) -> Mapping[str, Curve]:
        """Offer ``"mean"``, the mean rate μ, ``"field"``, S, and each term's factor."""
        own = {"mean": Curve("Mean rate", _mean_curve), "field": Curve("Field", _field_curve)}
        return {**super().curves(), **own}

    def _check_paths(self, paths: FieldPath) -> None:
        """Raise if a rate is beyond a float."""
        if not np.all(paths.log_rate < 700):
            raise ValueError(
                f"A log rate is {np.max(paths.log_rate):.4g}, which gives no finite count. Check "
                "the terms and their priors; a trend is per unit of time."
            )

    # Simulation

    def capacity(self, like: Counts) -> int:
        """Return one size for all data: only counts are drawn, so nothing can overflow."""
        return 256

    def _simulate(self, key: jax.Array, like: Counts, capacity: int) -> Simulation:
        if not is_traced(like):
            self._check(like.trimmed())
        field_key, count_key = jax.random.split(as_splitmix(key))
        field = Field(self, like, Pseudo.none(like))
        log_rate, _ = field.colour(normal(field_key, like.values.shape))
        return _observed(count_key, self, log_rate, like)

    def forecast(
        self,
        key: jax.Array,
        params: Params,
        path: FieldPath,
        data: Counts,
        like: Counts,
        capacity: int,
    ) -> Simulation:
        """Continue the field from the last bin, and draw the counts."""
        field_key, count_key = jax.random.split(as_splitmix(key))
        field, index = (
            Field(self._at(params), like, Pseudo.none(like)),
            jnp.arange(like.values.size),
        )
        is_new, past = index >= data.size, path.log_rate[jnp.minimum(index, data.size - 1)]
        steps = jnp.sqrt(jnp.pad(field.chain.variance, (1, 0))) * normal(field_key, index.shape)
        values = recurrence(
            is_new * jnp.pad(field.chain.decay, (1, 0)),
            jnp.where(is_new, steps, past - field.centre),
        )
        return _observed(count_key, self._at(params), field.centre + values, like)

    def impute(
        self,
        key: jax.Array,
        params: Params,
        path: FieldPath,
        data: Counts,
        like: Counts,
        capacity: int,
    ) -> Simulation:
        """Draw the counts in the missing bins."""
        index = jnp.minimum(jnp.arange(like.values.size), data.size - 1)
        return _observed(key, self._at(params), path.log_rate[index], like)


def _observed(key: jax.Array, model: LogGaussian, log_rate: jax.Array, like: Counts) -> Simulation:
    counted = Counted.in_bins(like)
    means = counted.means(log_rate) + counted.exposed * model._with_background(jnp.zeros(()))
    counts = like._with_counts(model._draw_counts(key, means))
    return Simulation(counts, FieldPath.on(log_rate, like), jnp.asarray(False))


def _log_mean_along(model: LogGaussian, params: Params, path: FieldPath) -> jax.Array:
    bins = Bins.of(path)
    if model._frame is not None:
        bins = bins._replace(
            covariates=model._frame.bins(bins.time).covariates, seconds=model._frame.seconds
        )
    return model._at(params)._log_mean(bins)


def _mean_curve(model: LogGaussian, params: Params, path: FieldPath, times: jax.Array) -> jax.Array:
    own = jnp.exp(path.pick(_log_mean_along(model, params, path), times))
    return model._at(params)._with_background(own)


def _field_curve(
    model: LogGaussian, params: Params, path: FieldPath, times: jax.Array
) -> jax.Array:
    return path.pick(path.log_rate - _log_mean_along(model, params, path), times)
