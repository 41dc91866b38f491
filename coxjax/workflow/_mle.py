"""Maximum likelihood, for every model that has a likelihood.

Optax's L-BFGS climbs the log-likelihood in unconstrained coordinates, from the model's guess and
a few points around it, and Newton steps polish the best result. Priors only say where to start and
on what scale. Standard errors come from the observed information, taken by differencing gradients
and carried to the natural scale by the delta method.
"""

import dataclasses
import itertools
from collections.abc import Mapping
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd

from coxjax.core._coordinates import declared_coordinates
from coxjax.core._model import Model, Plan
from coxjax.core._priors import Params
from coxjax.core._protocols import ChecksModel, LikelihoodInfo
from coxjax.data import Data
from coxjax.numerics._compilation import program
from coxjax.numerics._optimise import Peak, climb, typical_scale
from coxjax.numerics._precision import in_float64
from coxjax.terms._model import TermModel
from coxjax.workflow._fit import fit
from coxjax.workflow.results._diagnostics import scalars
from coxjax.workflow.results._display import Displayed
from coxjax.workflow.results._prediction import Prediction
from coxjax.workflow.running._batches import ever_larger
from coxjax.workflow.running._messages import check_model, warn, whole

_TOLERANCE = 1e-3
"""In log-likelihood: the error accepted, and the gain that may be left at a maximum."""
_REFINEMENTS = 6
_PROBE = 6.0
"""How far each unconstrained coordinate is pushed to see whether the likelihood falls."""


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Estimate(Displayed):
    """The result of `mle`.

    Attributes
    ----------
    params, stderr
        The estimate of each free parameter and its standard error, on the natural scale. The error
        is NaN for a parameter on a boundary, and the others' then hold it fixed.
    log_likelihood
        Its value at the estimate.
    converged
        Whether this is a strict maximum in the interior of the parameters' supports.
    boundary
        The parameters along which the likelihood does not fall toward an end of the support.
    covariance, fisher_information
        The estimate's covariance and the observed information, over the entries of `params` in
        order. The information is None where the covariance is singular.
    likelihood_error
        An estimate of the numerical error of `log_likelihood`.
    mc_error
        For a Monte Carlo likelihood, the Monte Carlo error of each parameter; otherwise None.
    warnings
        What `mle` warned of.
    model, data
        The model, with its default priors bound, and the data.
    """

    params: Params
    stderr: Params
    log_likelihood: float
    converged: bool
    model: Model
    data: Data
    boundary: tuple[str, ...] = ()
    covariance: np.ndarray | None = None
    fisher_information: np.ndarray | None = None
    likelihood_error: float = 0.0
    mc_error: Params | None = None
    warnings: tuple[str, ...] = ()

    def summary(self) -> pd.DataFrame:
        """Return a table with a row for each entry of each parameter."""
        columns = {"estimate": self.params, "stderr": self.stderr, "mc_error": self.mc_error}
        return pd.DataFrame(
            {title: scalars(values, 0) for title, values in columns.items() if values is not None},
            dtype=float,
        )

    def impute(self, *, seed: int = 0, **options: Any) -> Prediction:
        """Draw what fell in the gaps, with the parameters held at their estimates.

        The result is that of ``Fit.impute``, and `options` go to `fit`. It leaves out the
        uncertainty of the estimates; `fit` on the model itself takes that in.
        """
        with jax.enable_x64(True):
            fixed = self.model.fix(self.params)
        return fit(fixed, self.data, seed=seed, **options).impute(seed=seed)

    def _display(self) -> tuple[list[str], pd.DataFrame, list[str], list[str]]:
        status = "converged" if self.converged else "not converged"
        heading = [
            f"{type(self.model).__name__} on {self.data!r}",
            f"Maximum log-likelihood {self.log_likelihood:.4f} ({status})",
        ]
        return heading, self.summary(), [], list(self.warnings)


def mle(
    model: Model,
    data: Data,
    *,
    start: Params | None = None,
    plan: Plan | None = None,
    restarts: int = 3,
    max_steps: int = 200,
    seed: int = 0,
) -> Estimate:
    """Maximise a model's likelihood over its free parameters.

    Each ranges over all the values that it can take, whatever the support of its prior. There is a
    warning if the search has not converged, has stopped on a boundary, or if the likelihood could
    not be made accurate.

    Parameters
    ----------
    model, data
        A model that has a likelihood, and one data set. Default priors need not be bound.
    start
        Values to start from, for some or all of the free parameters.
    plan
        The plan to start from. It is enlarged while the likelihood's error is above 0.001.
    restarts
        The number of further searches, from random points around the start.
    max_steps
        The most iterations in one search.
    seed
        For the restarts, and for a model whose likelihood is a Monte Carlo estimate.

    Examples
    --------
    >>> import coxjax as cx
    >>> model = cx.DiffusionCox(cx.diffusion.OU(rho=0.05, sigma=0.2))
    >>> cx.mle(model, cx.datasets.coal()).converged
    True
    """
    check_model(model)
    model = model.bind(data)
    model = model._unpenalised() if isinstance(model, TermModel) else model
    if data._is_batch:
        raise ValueError("data is a stack. Call mle on each member of cx.unstack(data).")
    restarts, max_steps = whole("restarts", restarts, 0), whole("max_steps", max_steps, 1)
    seed, own = whole("seed", seed, 0), None
    if hasattr(model, "_estimate"):
        given = {k: v for k, v in {"start": start, "plan": plan}.items() if v is not None}
        own = in_float64(model._estimate)(data, seed, **given)
    if own is None:
        estimate = _maximise(model, data, start or {}, plan, restarts, max_steps, seed)
    else:
        estimate = _wrapped(own, model, data)
    stacked = {name: np.asarray(value)[None] for name, value in estimate.params.items()}
    doubts = (
        in_float64(model._doubts)(stacked, data.trimmed()) if isinstance(model, ChecksModel) else []
    )
    estimate = dataclasses.replace(estimate, warnings=(*estimate.warnings, *doubts))
    if estimate.warnings:
        warn(" ".join(estimate.warnings))
    return estimate


def _wrapped(result: Mapping[str, Any], model: Model, data: Data) -> Estimate:
    information, mc_error = result.get("fisher_information"), result.get("mc_error")
    messages = tuple(result.get("warnings", ()))
    if not (result["converged"] or messages):
        messages = ("The estimate has not converged. Try another seed, or use cx.fit.",)
    return Estimate(
        _on_host(result["params"]),
        _on_host(result["stderr"]),
        float(result["log_likelihood"]),
        bool(result["converged"]),
        model,
        data,
        boundary=tuple(name for name, error in result["stderr"].items() if np.isnan(error).any()),
        likelihood_error=float(result.get("likelihood_error", 0.0)),
        covariance=None if information is None else _inverse(np.atleast_2d(information)),
        fisher_information=None if information is None else np.atleast_2d(information),
        mc_error=None if mc_error is None else _on_host(mc_error),
        warnings=messages,
    )


class _Problem(NamedTuple):
    """The likelihood as a function of u, where ``origin + scale * u`` is unconstrained."""

    model: Model
    data: Data
    origin: jax.Array
    scale: jax.Array

    def params(self, u: jax.Array | np.ndarray) -> Params:
        return declared_coordinates(self.model).from_vector(self.origin + self.scale * u)[0]

    def log_likelihood(self, u: jax.Array | np.ndarray, plan: Plan) -> jax.Array:
        return self.model.log_likelihood(self.params(u), self.data, plan)


_Descent: TypeAlias = tuple[jax.Array, jax.Array, jax.Array, optax.OptState, jax.Array, int]
"""The point, its loss and gradient, the solver's state, whether to go on, and the steps taken."""


@program()
def _pose(model: Model, data: Data, start: Params) -> _Problem:
    coordinates = declared_coordinates(model)

    def log_prior(vector: jax.Array) -> jax.Array:
        params, log_jacobian = coordinates.from_vector(vector)
        return log_jacobian + model.log_prior(params)

    guess = model._guess(data)
    scale = typical_scale(log_prior, coordinates.to_vector(guess))
    return _Problem(model, data, coordinates.to_vector(guess | start), scale)


@program(static_argnames="plan")
def _newton(problem: _Problem, u: jax.Array, max_steps: int, plan: Plan) -> Peak:
    return climb(lambda u: problem.log_likelihood(u, plan), u, 1e-9, max_steps)


@program(static_argnames="plan")
def _lbfgs(
    problem: _Problem, start: Peak, max_steps: int, plan: Plan
) -> tuple[jax.Array, jax.Array]:
    """Return the point that L-BFGS reaches, and the log-likelihood there."""
    solver = optax.lbfgs()

    def loss(u: jax.Array) -> jax.Array:
        value = problem.log_likelihood(u, plan)
        return jnp.where(jnp.isfinite(value), -value, jnp.inf)

    def advance(carry: _Descent) -> _Descent:
        u, value, gradient, state, _, index = carry
        change, state = solver.update(gradient, state, u, value=value, grad=gradient, value_fn=loss)
        new_value, new_gradient = (optax.tree.get(state, name) for name in ("value", "grad"))
        is_better = (new_value < value) & jnp.isfinite(new_gradient).all()
        return (
            jnp.where(is_better, u + change, u),
            jnp.where(is_better, new_value, value),
            new_gradient,
            state,
            is_better & (value - new_value > 1e-6),
            index + 1,
        )

    state = solver.init(start.position)
    u, value, *_ = jax.lax.while_loop(
        lambda carry: carry[4] & (carry[5] < max_steps),
        advance,
        (start.position, -start.value, -start.gradient, state, jnp.isfinite(start.value), 0),
    )
    return u, -value


@program(static_argnames="plan")
def _assess(
    problem: _Problem, u: jax.Array | np.ndarray, plan: Plan
) -> tuple[jax.Array, LikelihoodInfo, Params, Params]:
    """Return the log-likelihood, its info, the parameters, and each one's Jacobian in u."""
    params = problem.params(u)
    value, info = problem.model.log_likelihood_with_info(params, problem.data, plan)
    return value, info, params, jax.jacfwd(problem.params)(u)


@in_float64
def _maximise(
    model: Model,
    data: Data,
    start: Params,
    given: Plan | None,
    restarts: int,
    max_steps: int,
    seed: int,
) -> Estimate:
    padded = data.padded()._without_zone()
    first = model._likelihood_plan({}, padded, given)
    model.fix(start)  # Raises on a wrong name, or a value out of range.
    shapes = {name: prior.shape() for name, prior in model.priors.items()}
    start = {
        name: np.broadcast_to(np.float64(value), shapes[name]) for name, value in start.items()
    }
    problem = jax.device_get(_pose(model, padded, start))
    size = problem.origin.size
    starts = 0.7 * np.random.default_rng(seed).normal(size=(restarts + 1, size))
    starts[0] = 0.0

    last_error = np.inf
    for plan in itertools.islice(ever_larger(model, first), _REFINEMENTS + 1):
        peak = _search(problem, starts, max_steps, plan)
        value, info, params, slopes = jax.device_get(_assess(problem, peak.position, plan))
        is_accurate = not info.overflow and info.error <= _TOLERANCE
        if is_accurate or not (info.overflow or info.error < last_error / 2):
            break
        starts[-1], last_error = peak.position, info.error
    if not np.isfinite(value):
        raise ValueError(
            f"The log-likelihood is {value} at {_on_host(params)} and at every restart. Check that "
            "the model can produce these data, or give other values in start=."
        )

    jacobians = {name: slopes[name].reshape(params[name].size, size) for name in model.free}
    jacobian = np.concatenate([np.zeros((0, size)), *jacobians.values()])
    is_free = ~_is_unbounded(problem, peak, plan)
    boundary = tuple(name for name, rows in jacobians.items() if rows[:, ~is_free].any())
    inverse = _inverse(peak.curvature[np.ix_(is_free, is_free)])
    if inverse is None:
        inverse = np.full((is_free.sum(),) * 2, np.nan)
    covariance = jacobian[:, is_free] @ inverse @ jacobian[:, is_free].T
    is_held = jacobian[:, ~is_free].any(axis=1)
    covariance[is_held, :] = covariance[:, is_held] = np.nan
    errors = np.split(np.sqrt(np.diag(covariance)), np.cumsum([len(j) for j in jacobians.values()]))
    gain = peak.gradient[is_free] @ inverse @ peak.gradient[is_free] / 2

    messages = []
    if boundary:
        messages.append(
            f"The estimate of {', '.join(boundary)} is on a boundary: the likelihood does not fall "
            "toward an end of its range, so it has no standard error. Fix it at a number, or use "
            "cx.fit with a prior."
        )
    if not gain <= _TOLERANCE:
        messages.append(
            "The search has not converged to a strict maximum: it ran out of steps, met the "
            "boundary of a region of zero likelihood, or the data cannot tell some parameters "
            "apart. Raise max_steps, give start=, fix a parameter, or use cx.fit with priors."
        )
    if not is_accurate:
        messages.append(
            f"The log-likelihood may be off by {float(info.error):.2g} even with {plan}. Fix the "
            "parameters that have run far out, or use an exact method of cx.fit."
        )
    return Estimate(
        _on_host({name: params[name] for name in model.free}),
        _on_host({n: e.reshape(shapes[n]) for n, e in zip(model.free, errors, strict=False)}),
        float(value),
        not messages,
        model,
        data,
        boundary,
        covariance,
        _inverse(covariance),
        float(info.error),
        warnings=tuple(messages),
    )


def _search(problem: _Problem, starts: np.ndarray, max_steps: int, plan: Plan) -> Peak:
    """Run L-BFGS from each start, and polish the best end."""
    if starts.shape[1] == 0:
        return Peak._make(map(jnp.zeros, [0, (), 0, (0, 0)]))
    ends = [_lbfgs(problem, _newton(problem, u, 0, plan), max_steps, plan) for u in starts]
    ends = jax.device_get(ends)
    # The first start wins ties, which keeps the guess's labels for exchangeable parts.
    best = np.argmax([end[1] - _TOLERANCE * (index > 0) for index, end in enumerate(ends)])
    return jax.device_get(_newton(problem, ends[best][0], max_steps, plan))


def _is_unbounded(problem: _Problem, peak: Peak, plan: Plan) -> np.ndarray:
    """Say along which coordinates the likelihood fails to fall, far out on either side."""
    curvature = np.diag(peak.curvature)
    is_unbounded = np.zeros(curvature.size, dtype=bool)
    for axis in np.flatnonzero(curvature < 1.0):
        far = _PROBE * np.eye(curvature.size)[axis]
        values = [_assess(problem, peak.position + sign * far, plan)[0] for sign in (1, -1)]
        is_unbounded[axis] = np.any(np.asarray(values) > peak.value - _TOLERANCE)
    return is_unbounded


def _inverse(matrix: np.ndarray | jax.Array) -> np.ndarray | None:
    """Invert a symmetric matrix; return None unless it is clearly positive definite."""
    if not (np.isfinite(matrix).all() and (np.diag(matrix) > 0).all()):
        return None
    scales = np.sqrt(np.outer(np.diag(matrix), np.diag(matrix)))
    if (np.linalg.eigvalsh(matrix / scales) < 1e-8).any():
        return None
    return np.linalg.inv(matrix / scales) / scales


def _on_host(values: Params) -> Params:
    return {
        name: np.asarray(value, dtype=np.float64) if np.ndim(value) else float(value)
        for name, value in values.items()
    }
