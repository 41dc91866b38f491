"""What `Switching` and `MarkovModulated` share: a jump chain, and the intensity along its path."""

import dataclasses
import functools
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, ClassVar, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

from coxjax.core._method import Record
from coxjax.core._model import Curve, Plan, Simulation
from coxjax.core._priors import Parameter, Params, Scale, is_traced, show, unwrapped
from coxjax.data import Data
from coxjax.data._padding import round_up
from coxjax.data._stacks import Window, as_template
from coxjax.numerics._arrays import Flag, Numeric
from coxjax.numerics._precision import require_float64
from coxjax.switching._forms import Form
from coxjax.switching._observe import observe
from coxjax.switching._prior_paths import (
    MOST_ATTEMPTS,
    PriorDraw,
    attempt,
    attempt_after,
    until_valid,
)
from coxjax.switching._priors import DirichletRows, allowed_jumps, middle, per_form
from coxjax.switching._trajectory import (
    Trajectory,
    integral_between,
    integral_within,
    rate_at,
    restarted,
)
from coxjax.terms import _absorption
from coxjax.terms._model import TermModel

BAND = 16
_TYPICAL_JUMPS = 10.0
_MOST_JUMPS = 1e6


@dataclasses.dataclass(frozen=True)
class SwitchingPlan(Plan):
    """The static sizes of a switching model.

    Attributes
    ----------
    candidates
        Room for real and virtual jumps together.
    band
        For ``"ffbs"``, the most intervals between candidates in a visit that is drawn afresh.
    sweeps
        The number of updates of the trajectory in a step.
    """

    candidates: int
    band: int
    sweeps: int


PlanT = TypeVar("PlanT", bound=SwitchingPlan)


class ChainModel(TermModel[Data, PlanT, Trajectory]):
    """A model whose intensity follows `forms` in turn, as a continuous-time Markov chain says."""

    _path_type = Trajectory
    _time_scales: ClassVar[Mapping[str, str]] = {"rates": "Mean stay"}

    if TYPE_CHECKING:

        @property
        def forms(self) -> Sequence[Form]: ...
        @property
        def rates(self) -> Parameter: ...
        @property
        def transitions(self) -> Parameter: ...
        @property
        def initial(self) -> Parameter: ...

    @property
    def _self_jumps(self) -> tuple[bool, ...]:
        """For each form, whether it can jump to itself."""
        raise NotImplementedError

    # Arguments

    def _checked(self, field: dataclasses.Field, value: Parameter) -> Parameter:
        name, size = f"{type(self).__name__}'s {field.name}", len(self._self_jumps)
        if field.name == "transitions":
            return super()._checked(field, self._read_transitions(name, value))
        if field.name == "initial":
            value = np.full(size, 1 / size) if value is None else value
            _check_probabilities(name, value, (size,))
        if field.name == "rates" and self._self_jumps == (False,):
            if value is not None and (isinstance(value, dist.Distribution) or np.any(value)):
                raise ValueError(
                    f"{name}={show(value)}, but a single form without self-jumps is never left. "
                    "Leave the rates out, or add a form."
                )
            value = 0.0
        return per_form(name, super()._checked(field, value), size)

    def _read_transitions(self, name: str, value: Parameter) -> Parameter:
        flags, size = self._self_jumps, len(self._self_jumps)
        is_allowed = allowed_jumps(flags) | (size == 1)
        if value is None or isinstance(value, dist.Distribution):
            if is_allowed.sum() == size:
                return 1.0 * is_allowed
            return None if value is None else _dirichlet_rows(name, value, flags)
        _check_probabilities(name, value, (size, size))
        if not is_traced(value) and np.any(np.asarray(value)[~is_allowed]):
            self._refuse_self_jumps(value)
        return value

    def _refuse_self_jumps(self, transitions: Numeric) -> None:
        """Called when fixed transitions have a diagonal entry that `_self_jumps` does not allow."""

    def default_priors(self, scale: Scale) -> Mapping[str, dist.Distribution]:
        return {"transitions": dist.Dirichlet(np.ones(len(self._self_jumps)))}

    def _slow_rates(self, data: Data) -> Params:
        """Propose rates to start from that no vague prior can fill the capacity with."""
        if "rates" not in self.free:
            return {}
        rates = middle(self, data, {})["rates"]
        return {"rates": jnp.minimum(rates, 4 * _TYPICAL_JUMPS / data.duration)}

    def _relabelled(self, key: jax.Array, params: Params) -> tuple[Params, jax.Array, jax.Array]:
        """Return what `_leap` does, and the old number of each form; for forms that are sorted."""
        raise NotImplementedError

    # Plans

    def _candidates(self, data: Data, most_jumps: float = np.inf) -> int:
        """Return a first capacity for real and virtual jumps."""
        jumps, rates = _TYPICAL_JUMPS, self.rates
        if rates is not None and not is_traced(rates):
            is_free = isinstance(rates, dist.Distribution)
            try:
                means = np.asarray(rates.mean if is_free else rates)
            except NotImplementedError:
                means = np.asarray(np.nan)
            with np.errstate(divide="ignore"):
                expected = float(data.duration / np.mean(1 / means))
            # A vague prior says little about the posterior; an overflow brings more room.
            jumps = float(np.fmin(expected, 4 * _TYPICAL_JUMPS)) if is_free else expected
        if min(jumps, most_jumps) > _MOST_JUMPS:
            raise ValueError(
                f"rates={show(rates)} imply about {jumps:.3g} jumps in the window, too many to "
                "sample. Rates are per unit of the data's time; lower them."
            )
        jumps = min(jumps, most_jumps)
        return round_up(2.5 * jumps + 14 * jumps**0.5 + 36, 32)

    def enlarged(self, plan: PlanT, tuning: Record | None = None) -> PlanT:
        tuning = getattr(tuning, "sweep", tuning)
        is_narrow = bool(np.any(getattr(tuning, "is_narrow", False)))
        is_crowded = not is_narrow or bool(np.any(getattr(tuning, "is_crowded", True)))
        candidates, band = plan.candidates * (1 + is_crowded), plan.band * (1 + is_narrow)
        return dataclasses.replace(plan, candidates=candidates, band=band)

    def _diagnose(
        self, posterior: Mapping[str, np.ndarray], stats: Mapping[str, np.ndarray], data: Data
    ) -> list[str]:
        if "jumps" in stats and not np.isfinite(stats["logdensity"]).all():
            raise RuntimeError(
                f"{type(self).__name__} found no trajectory that is never negative, and positive "
                "wherever there are events. Check the fixed starts, slopes and rates against the "
                "data's scale, or lengthen the warm-up."
            )
        # Given the jumps' times, the error swings in sign within a cell, and does little harm.
        tolerance = 0.25 if "jumps" in stats else _absorption.TOLERANCE
        return _absorption.complaints(stats.get("likelihood_error", 0.0), tolerance)

    # Paths

    def _along(self, path: Trajectory) -> Trajectory:
        """Look the starts up again, as the path may be that of a model centred otherwise."""
        path = _on_device(path)
        if not self._covariates:
            return path
        return path._replace(starts=restarted(self, path).starts + 0 * path.starts)

    def _own_rate(self, key: jax.Array, path: Trajectory, times: jax.Array) -> jax.Array:
        return rate_at(self, self._along(path), times)

    def integrated(
        self, key: jax.Array, params: Params, path: Trajectory, edges: jax.Array
    ) -> jax.Array:
        require_float64()
        model = self._at(params)
        path = model._along(path)
        own = (functools.partial(f, model, path) for f in (rate_at, integral_between))
        return _absorption.integrated(model, jnp.asarray(edges), path.edges, *own)

    def _jumps_along(self, params: Params, path: Trajectory) -> tuple[jax.Array, jax.Array]:
        model = self._at(params)
        path = model._along(path)
        times = path.edges[1:-1]
        after, before = (rate_at(model, path, x) for x in (times, jnp.nextafter(times, 0)))
        return jnp.where(path.mask[1:], times, jnp.nan), after / before

    def curves(self) -> Mapping[str, Curve]:
        return {**super().curves(), "form": Curve("Probability", _is_in_form, self._names())}

    def _names(self) -> tuple[str, ...]:
        """Return a label for each form."""
        raise NotImplementedError

    def _check_paths(self, paths: Trajectory) -> None:
        if np.isnan(paths.starts).any():
            raise ValueError(
                f"In {MOST_ATTEMPTS:,} attempts, every trajectory of this {type(self).__name__} "
                "turned negative. Use a shorter window, gentler slopes or higher rates of leaving "
                "the falling forms, or an Exponential in place of a falling Line."
            )

    # Simulation

    def _simulate(self, key: jax.Array, like: Data, capacity: int) -> Simulation:
        return self.simulate_prior(key, like, capacity)[1]

    def simulate_prior(
        self, key: jax.Array, like: Data | Window, capacity: int
    ) -> tuple[Params, Simulation]:
        """Draw parameters, path and data; a negative path rejects its parameters too."""
        require_float64()
        like = as_template(like)
        path_key, data_key = jax.random.split(key)

        def draw(key: jax.Array) -> tuple[Params, PriorDraw]:
            prior_key, chain_key = jax.random.split(key)
            params = self.sample_prior(prior_key)
            return params, attempt(chain_key, self._at(params), like.duration, _visits(capacity))

        params, path, overflow = until_valid(path_key, draw)
        return params, self._at(params)._observed(data_key, path, like, capacity, overflow)

    def forecast(
        self,
        key: jax.Array,
        params: Params,
        path: Trajectory,
        data: Data,
        like: Data,
        capacity: int,
    ) -> Simulation:
        require_float64()
        model = self._at(params)
        past, room = model._along(path), _visits(capacity)
        path_key, data_key = jax.random.split(key)
        _, future, overflow = until_valid(
            path_key, lambda key: (None, attempt_after(key, model, past, like.duration, room))
        )
        return model._observed(data_key, future, like, capacity, overflow)

    def impute(
        self,
        key: jax.Array,
        params: Params,
        path: Trajectory,
        data: Data,
        like: Data,
        capacity: int,
    ) -> Simulation:
        require_float64()
        model = self._at(params)
        return model._observed(key, model._along(path), like, capacity, False)

    def _observed(
        self, key: jax.Array, path: Trajectory, like: Data, capacity: int, overflow: Flag
    ) -> Simulation:
        integral = functools.partial(integral_within, self, path)
        data, is_full = _absorption.observed(
            key,
            self._on(like),
            like,
            lambda key, like: observe(key, like, path.edges, integral, capacity),
        )
        return Simulation(data, path, jnp.asarray(is_full | overflow))


def _visits(capacity: int) -> int:
    """Return the room for visits that goes with room for `capacity` events."""
    return max(min(capacity, 256 + capacity // 16), 1)


def _on_device(path: Trajectory) -> Trajectory:
    return Trajectory(*map(jnp.asarray, path))


def _is_in_form(model: ChainModel, params: Params, path: Trajectory, times: jax.Array) -> jax.Array:
    path = _on_device(path)
    return jax.nn.one_hot(path.forms[path._visit_at(times)], len(model._self_jumps), dtype=float)


def _check_probabilities(name: str, value: Parameter, shape: tuple[int, ...]) -> None:
    if isinstance(value, dist.Distribution):
        if value.shape() != shape or not isinstance(value, dist.Dirichlet):
            raise ValueError(f"{name} has the prior {show(value)}. Give a Dirichlet of {shape[0]}.")
    elif not is_traced(value):
        if np.shape(value) != shape:
            raise ValueError(f"{name} has shape {np.shape(value)}. Give one of shape {shape}.")
        sums = np.sum(value, axis=-1)
        if not np.allclose(sums, 1, rtol=0, atol=1e-6):
            raise ValueError(
                f"{name} sums to {show(1.0 * sums)}. Give probabilities that sum to 1"
                f"{' in each row' * (len(shape) == 2)}."
            )


def _dirichlet_rows(name: str, prior: dist.Distribution, flags: tuple[bool, ...]) -> DirichletRows:
    base, size = unwrapped(prior), len(flags)
    if isinstance(base, dist.Dirichlet | DirichletRows):
        shapes, xp = base.concentration, jnp if is_traced(base) else np
        if shapes.shape in ((size,), (size, size)):
            return DirichletRows(xp.broadcast_to(shapes, (size, size)), flags)
        if shapes.shape in ((size - 1,), (size, size - 1)) and not any(flags):
            rows, columns = np.indices((size, size))
            shapes = xp.broadcast_to(shapes, (size, size - 1))
            return DirichletRows(shapes[rows, np.maximum(columns - (columns >= rows), 0)], flags)
    raise ValueError(
        f"{name} has the prior {show(prior)}. Give a Dirichlet with a concentration of shape "
        f"({size},) or ({size}, {size}); entries for forbidden self-jumps are ignored."
    )
