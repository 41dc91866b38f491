"""One data set on its way to a fit: how each run is judged, and made into the result."""

import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, Protocol, runtime_checkable

import numpy as np

from coxjax.core import Model
from coxjax.core._model import has
from coxjax.core._priors import Params
from coxjax.core._protocols import ChecksChains, ChecksModel, check_paths, dispersions
from coxjax.data import Counts, Data
from coxjax.data._stacks import check_data
from coxjax.workflow._choice import WEIGHED, Attempt, Chooser, Watched, cost_of
from coxjax.workflow._weighing import Job, weigh
from coxjax.workflow.results._description import defaults_of
from coxjax.workflow.results._diagnostics import Mixing, complaints, mixing_of
from coxjax.workflow.results._dispersion import is_rough, overdispersion
from coxjax.workflow.results._paths import PathDraws, draw_paths, params_at, prepare_intensity
from coxjax.workflow.results._result import Fit
from coxjax.workflow.running._draws import DEFAULT_DRAWS, Draws, Settings
from coxjax.workflow.running._messages import collecting
from coxjax.workflow.running._runner import Abandoned, Outcome, Overflow
from coxjax.workflow.running._seeds import Seed
from coxjax.workflow.running._steps import Footprint

_MOST_THINNING = 8
_MOST_WORK = 180.0
"""A run is not lengthened beyond this, in the nominal seconds of `cost_of`."""
_COST_PER_BYTE = 1e-8
_TIMES, _FEWEST_PATHS = 20, 50
"""The intensity is diagnosed at this many times, if a chain keeps this many paths."""
_DISPERSION_PATHS, _DOUBTED = 16, 32


@runtime_checkable
class _Sketches(Protocol):
    """A model whose `intensity` is slow to compile, and that has a stand-in for diagnostics."""

    def _rough_intensity(self, params: Params, paths: Any, times: np.ndarray) -> np.ndarray:
        """Return ``(chain, draw, time)`` values that mix as the intensity does, in NumPy."""


class Task(NamedTuple):
    """A data set, the model bound to it, which priors are defaults, and the seed."""

    model: Model
    defaults: tuple[str, ...]
    data: Data
    seed: Seed

    @classmethod
    def checked(cls, model: Model, data: Data | None, seed: Seed) -> "Task":
        """Check one data set against a model, and bind the model to it."""
        check_data(data)
        assert data is not None
        if data._is_batch:
            raise ValueError("The data is a stack. Fit its members with cx.fit_many(model, data).")
        data = data.trimmed()
        return cls(model.bind(data), defaults_of(model), data, seed)

    def chooser(self, may_weigh: bool) -> Chooser:
        """Return what chooses this data set's plans."""
        return Chooser(self.model, self.data, may_weigh)


class Trial:
    """The judge of one attempt, which also makes its draws into a fit."""

    def __init__(self, task: Task, attempt: Attempt, settings: Settings, may_weigh: bool) -> None:
        self._task, self._attempt, self._settings = task, attempt, settings
        self._chooser = task.chooser(may_weigh)
        self._most_thinning = 1
        self._last: tuple[Draws, Mixing] | None = None

    @functools.cached_property
    def _has_fallback(self) -> bool:
        return self._chooser.fallback(self._attempt) is not None

    @property
    def _cost(self) -> float:
        return cost_of(self._task.model, self._task.data, self._attempt.plan)

    def weighed(self, data: Data, report: Callable[[int, int], None], threads: int) -> Outcome:
        """Run importance sampling from the host, on the data as they are padded."""
        task, attempt = self._task, self._attempt
        problem = task.model, data, attempt.plan, self._settings, task.seed, self._cost
        return weigh(Job(*problem, lambda: self._has_fallback, attempt.may_change, report, threads))

    def after(self, failure: Overflow | Abandoned | MemoryError) -> Attempt | Exception:
        """Return what to try next, or the error with which to give up."""
        return self._chooser.after(self._attempt, failure)

    def prepare(self, footprint: Footprint) -> None:
        """Bound the run's length by its work, and start compiling what its diagnosis needs."""
        model, settings = self._task.model, self._settings
        cost = max(self._cost, _COST_PER_BYTE * footprint.state_bytes)
        work = settings.chains * settings.draws * cost
        while self._most_thinning < _MOST_THINNING and 2 * self._most_thinning * work <= _MOST_WORK:
            self._most_thinning *= 2
        paths = settings.path_draws(footprint.path_bytes).size
        is_queried = has(model, "intensity") and not isinstance(model, _Sketches)
        if footprint.path is not None and paths >= _FEWEST_PATHS and is_queried:
            prepare_intensity(model, footprint.path, settings.chains * paths)

    def objection(self, stats: Mapping[str, np.ndarray]) -> Abandoned | None:
        """Give up a method that shows itself unfit, if another can take over."""
        if np.any(stats.get("is_divergent", False)) and self._has_fallback:
            return Abandoned("had divergences")
        model = self._task.model
        if isinstance(model, Watched) and model._is_unfit(stats) and self._has_fallback:
            return Abandoned("could not follow their posterior")
        return None

    def verdict(self, draws: Draws) -> Draws | Abandoned | None:
        """Accept the draws, give up the method, or with None ask for as many steps again."""
        settings = self._settings
        if objection := self.objection(draws.stats):
            return objection
        mixing = self._mixing(draws)
        if not (mixing.is_stuck or mixing.faults()):
            return draws
        room = self._most_thinning * DEFAULT_DRAWS / (settings.draws * draws.thinning)
        prospect = 0.0 if mixing.is_stuck else max(room, 1) * mixing.share_of_wanted_ess
        # A low ESS is known only roughly, and R-hat seldom passes as soon as the ESS does.
        is_hopeless = prospect < (1.5 if self._has_fallback else 0.5)
        if settings.may_lengthen and room > 1 and not is_hopeless:
            return None
        if self._has_fallback and (is_hopeless or settings.may_lengthen):
            return Abandoned("mixed too slowly")
        return draws

    def finished(self, draws: Draws) -> Fit:
        """Check a run's draws, and return them as a fit that holds its warnings."""
        task, settings, model = self._task, self._settings, self._task.model
        messages: list[str] = []
        if draws.paths is not None:
            with collecting(messages):
                check_paths(model, draws.paths)
        posterior = self._posterior(draws)
        if isinstance(model, ChecksChains):
            messages += model._diagnose(posterior, draws.stats, task.data)
        for name, values in posterior.items():
            if np.isnan(values).any():
                raise RuntimeError(
                    f"The sampler drew NaN for {name}. Check that the priors and fixed values suit "
                    "the data's scale, and that any class of your own returns finite numbers."
                )
        few = np.linspace(0, settings.draws - 1, _DOUBTED).astype(int)
        if isinstance(model, ChecksModel):
            messages += model._doubts(params_at(posterior, few), task.data)
        with collecting(messages):
            messages += self._overdispersion(draws)
        run = {**draws.report, "thinning": draws.thinning, "choice": self._attempt.choice}
        run["is_default"] = self._attempt.may_change
        run["divergences"] = run.get("divergences", 0) + self._attempt.divergences
        other = "another model" if model.methods[0] in WEIGHED else f"method={model.methods[0]!r}"
        messages += [
            f"Importance sampling {fault}, so part of the posterior may be missed. Compare with "
            f"{other}, or narrow the priors."
            for fault in run.pop("faults", ())
        ]
        mixing = self._mixing(draws)
        return Fit(
            **task._asdict(),
            posterior=posterior,
            stats=draws.stats,
            paths=draws.paths,
            path_draws=draws.path_draws,
            plan=self._attempt.plan,
            warmup=settings.warmup,
            most_paths=settings.paths,
            warnings=[*complaints(mixing, draws, settings.warmup), *messages],
            diagnostics=mixing.parameters,
            run=run,
        )

    def _posterior(self, draws: Draws) -> dict[str, np.ndarray]:
        return {name: draws.posterior[name] for name in self._task.model.free}

    def _mixing(self, draws: Draws) -> Mixing:
        if self._last is None or self._last[0].posterior is not draws.posterior:
            posterior, rates = self._posterior(draws), self._intensities(draws)
            self._last = draws, mixing_of(self._task.model, posterior, draws.stats, rates)
        return self._last[1]

    def _intensities(self, draws: Draws) -> dict[str, np.ndarray]:
        """Return the intensity along the kept paths at evenly spread times, by name."""
        model, _, data, seed = self._task
        is_weighed = "evaluations" in draws.report  # Its paths move whenever its density does.
        if draws.paths is None or draws.path_draws.size < _FEWEST_PATHS or is_weighed:
            return {}
        clock = (np.arange(_TIMES) + 0.5) / _TIMES * float(data.duration)
        if isinstance(model, _Sketches):
            params = {name: x[:, draws.path_draws] for name, x in draws.posterior.items()}
            rates = model._rough_intensity(params, draws.paths, clock)
        elif has(model, "intensity"):
            paths = PathDraws.of(model, data, draws.posterior, draws.paths, draws.path_draws, seed)
            rates = paths.allowing_nan().intensity(clock)
        else:
            return {}
        return {f"intensity({data._axis.show(t)})": rates[..., i] for i, t in enumerate(clock)}

    def _overdispersion(self, draws: Draws) -> list[str]:
        model, _, data, seed = self._task
        if not (isinstance(data, Counts) and has(model, "integrated")):
            return []
        if dispersions(model, draws.posterior).any() or (
            getattr(model, "_follows_any_curve", False) and not is_rough(data)
        ):
            return []
        paths, kept = draws.paths, draws.path_draws
        if paths is None:
            if not has(model, "draw_path"):
                return []
            few = self._settings._replace(paths=-(-_DISPERSION_PATHS // self._settings.chains))
            try:
                paths, kept = draw_paths(
                    model, data, self._attempt.plan, draws.posterior, few, seed
                )
            except (RuntimeError, MemoryError) as error:
                return [f"The counts could not be checked for overdispersion. {error}"]
        queries = PathDraws.of(model, data, draws.posterior, paths, kept, seed)
        return overdispersion(queries.thinned(_DISPERSION_PATHS).allowing_nan(), data)
