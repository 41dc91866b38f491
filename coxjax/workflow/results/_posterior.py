"""A posterior, and what can be asked of it."""

import functools
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from coxjax.core import Model, Plan
from coxjax.core._method import Record
from coxjax.core._model import require
from coxjax.core._priors import show
from coxjax.data import Data
from coxjax.data._future import assumption
from coxjax.inference.importance._target import Expands
from coxjax.numerics._precision import in_float64
from coxjax.workflow.results._bands import rate_table, usual_times
from coxjax.workflow.results._changes import changes, require_jumps
from coxjax.workflow.results._counterfactual import Counterfactual, model_under
from coxjax.workflow.results._diagnostics import Convergence, summary_columns
from coxjax.workflow.results._display import Displayed
from coxjax.workflow.results._endings import endings, needs_only_ends
from coxjax.workflow.results._packing import rounded
from coxjax.workflow.results._paths import PathDraws, Reach, draw_paths, draws_with_paths
from coxjax.workflow.results._periods import read_edges, totals
from coxjax.workflow.results._prediction import Prediction, predict
from coxjax.workflow.results._readings import far_out, labels, readings
from coxjax.workflow.results._residuals import Residuals, causal_residuals, residuals
from coxjax.workflow.results._scores import Evidence, HeldOut, evidence, from_weights, held_out
from coxjax.workflow.running._draws import Settings
from coxjax.workflow.running._messages import tails, warn
from coxjax.workflow.running._seeds import Seed


class Posterior(Displayed):
    """The draws of a `Fit` and its queries, which is all that plots and files are made from."""

    def __init__(
        self,
        *,
        model: Model,
        defaults: tuple[str, ...],
        data: Data,
        posterior: dict[str, np.ndarray],
        stats: dict[str, np.ndarray],
        plan: Plan,
        seed: Seed,
        warmup: int,
        paths: Record | None,
        path_draws: np.ndarray | None,
        most_paths: int | None,
        warnings: list[str],
        diagnostics: Convergence,
        run: Mapping[str, Any] | None = None,
    ) -> None:
        self.model, self.data, self.posterior, self.stats = model, data, posterior, stats
        self.plan, self.warmup, self.warnings = plan, warmup, warnings
        self._defaults, self._seed, self._most_paths = defaults, seed, most_paths
        self._convergence, self._run = diagnostics, dict(run or {})
        if paths is not None and "evaluations" in self._run and "lattices" not in self._run:
            paths, self._run["lattices"] = rounded(paths)
        self._kept = None if paths is None or path_draws is None else (paths, path_draws)
        self._are_paths_seeded = self._kept is None  # They then follow from the parameters.
        self._evidence: Evidence | None = None

    @in_float64
    def _display(self) -> tuple[list[str], pd.DataFrame, list[str], list[str]]:
        notes = []
        for slot in self.model._slots():
            note = " (default)" if slot.name in self._defaults else ""
            notes.append(f"{slot.name} {'~' if slot.is_free else '='} {show(slot.value)}{note}")
        if self.data._axis.is_dated:
            notes.append(f"The unit of time is one {self.data._axis.unit_name}.")
        heading = [f"{type(self.model).__name__} fitted to {self.data!r}", *self._how()]
        problem = self.model, self.data, self.posterior
        notes += [*self.data._notes(), *readings(*problem), *far_out(*problem, self._defaults)]
        return heading, self.summary().rename(labels(self.model)), notes, self.warnings

    def _how(self) -> Iterator[str]:
        """Describe the run, what is exact in it, and what the user did not ask for."""
        run, method, (chains, draws) = self._run, self.plan.method, self.stats["logdensity"].shape
        work = f"after {self.warmup:,} warm-up steps"
        if "evaluations" in run:
            work = f"from {run['evaluations']:,} weighed points; Pareto k {run['pareto_k']:.2f}"
        yield f"method={method!r}: {chains} chain{'s' * (chains > 1)} of {draws:,} draws {work}"
        if method == "laplace":
            yield "APPROXIMATE: Laplace's approximation, uncorrected; its error is unknown."
        if (thinning := run.get("thinning", 1)) != 1:
            yield f"The chains mixed slowly, so they ran on: each draw took {thinning} steps."
        if series := run.get("series"):
            yield f"It is one of {series} series that were fitted together."
        if choice := run.get("choice"):
            yield f"The method was chosen for these data, as {choice}."
        if divergences := run.get("divergences"):
            steps = f"{divergences:,} step{'s' * (divergences != 1)}"
            yield f"{steps} diverged in earlier runs, whose draws were dropped."
        error = np.max(self.stats.get("likelihood_error", 0.0))
        if error and isinstance(self.plan, Expands) and getattr(self.plan, "knots", 0):
            yield f"Time is cut at knots, which move the rate's parameters by {error:.1g} sd."
        elif error:
            yield f"The log-likelihood is numerical; its largest error is about {error:.1g}."
        elif method == "importance" and not run.get("lattices"):
            yield "The weights correct the proposal exactly; the only error is Monte Carlo's."
        if run.get("lattices"):
            yield "The paths are rounded to 1/16 of their sd, which adds 0.03% to a variance."

    def summary(self, prob: float = 0.95) -> pd.DataFrame:
        """Tabulate each parameter's mean, sd, central interval, MCSE, ESS and R-hat.

        An entry that is constant by construction has NaN for the last four. With no parameter that
        can vary, the table has a row for the log density.
        """
        columns = summary_columns(self.posterior, self.stats, self._convergence, prob)
        return pd.DataFrame(columns, index=pd.Index(self._convergence.names, name="parameter"))

    # Paths

    @property
    def paths(self) -> Any:
        """The latent paths, a named tuple of arrays ``(chain, draw, ...)`` on the clock."""
        return self._paths_and_draws()[0]

    @property
    def path_draws(self) -> np.ndarray:
        """The index, along the posterior's draw axis, of each kept path."""
        return self._paths_and_draws()[1]

    @in_float64
    def _paths_and_draws(self) -> tuple[Record, np.ndarray]:
        if self._kept is None:
            if self._most_paths == 0:
                raise ValueError("This fit kept no latent paths. Fit again without paths=0.")
            self._kept = draw_paths(
                self.model, self.data, self.plan, self.posterior, self._settings, self._seed
            )
        return self._kept

    @functools.cached_property
    def _queries(self) -> PathDraws:
        paths, kept = self._paths_and_draws()
        return PathDraws.of(self.model, self.data, self.posterior, paths, kept, self._seed)

    @functools.cached_property
    def _starts(self) -> PathDraws:
        """What forecasts go on from: the paths, or where those are dear their ends alone."""
        problem = self.model, self.data, self.plan, self.posterior
        if self._most_paths == 0 or not needs_only_ends(*problem):
            return self._queries
        kept = self._kept[1] if self._kept else draws_with_paths(*problem, self._settings)
        return endings(*problem, kept, self._seed)

    @property
    def _settings(self) -> Settings:
        chains, draws = self.stats["logdensity"].shape
        return Settings(chains, draws, self.warmup, self._most_paths)

    def _some_queries(self, number: int) -> PathDraws:
        """Return about `number` paths, and draw no more than those if none is at hand."""
        if self._kept is not None or self._most_paths == 0:
            return self._queries
        chains, draws, _, most, _ = self._settings
        few = self._settings._replace(paths=min(-(-number // chains), most or draws))
        paths, kept = draw_paths(self.model, self.data, self.plan, self.posterior, few, self._seed)
        return PathDraws.of(self.model, self.data, self.posterior, paths, kept, self._seed)

    @property
    def _reach(self) -> Reach:
        """Times are read before any path is drawn, which may have to compile."""
        return Reach.of(self.data)

    @in_float64
    def rate(
        self,
        times: object = None,
        prob: float = 0.95,
        *,
        causal: bool = False,
        covariates: object = None,
    ) -> pd.DataFrame:
        """Tabulate the rate's ``mean``, ``median`` and band, ``lower`` to ``upper``, by time.

        Parameters
        ----------
        times
            In the window. By default the middles of the bins, or 201 even times for events.
        prob
            The probability in the pointwise band.
        causal
            Whether the rate at a time is given only what came before it, as a filter sees it. The
            parameters still come from the whole fit.
        covariates
            Other values for them, at which to take the rate, with the latent path as fitted.
        """
        clock = usual_times(self.data) if times is None else self._reach.read(times)
        other = None if covariates is None else model_under(self.model, self.data, covariates)

        def paths() -> PathDraws:
            return Counterfactual.under(self._queries, self.data, covariates)

        problem = self.model, self.data, self.plan, self.posterior
        return rate_table(*problem, paths, clock, prob, causal, other)

    @in_float64
    def intensity(self, times: object) -> np.ndarray:
        """Return draws ``(chain, draw, time)`` of the rate at `times` in the window."""
        require(self.model, "intensity", "intensity")
        clock = self._reach.read(times)
        return self._queries.intensity(clock)

    @in_float64
    def integrated(self, start: object = None, end: object = None) -> np.ndarray:
        """Return draws ``(chain, draw)`` of the rate's integral; by default over the window.

        Gaps count as any other time, and exposure is left out. Arrays of starts and ends add a last
        axis. Where a family has no closed form, each draw is an unbiased estimate.
        """
        require(self.model, "integrated", "integrated intensity")
        spans = self._reach.spans(start, end)
        return self._queries.integrated(spans)

    @in_float64
    def curve(self, name: str, times: object) -> np.ndarray:
        """Return draws ``(chain, draw, time, ...)`` of one of ``model.curves()``."""
        clock = self._reach.read(times)
        return self._queries.curve(name, clock)

    @in_float64
    def totals(
        self, edges: object, prob: float = 0.95, *, covariates: object = None
    ) -> pd.DataFrame:
        """Tabulate the ``observed`` count in each period, and the posterior of the expected one.

        That is the integral of the exposure times the rate, so gaps add nothing to either.

        Parameters
        ----------
        edges
            The periods' edges, or one width such as ``"1Y"``. For counts, those of a width move to
            the nearest edges of bins, and a period that splits a bin has NaN as ``observed``.
        prob
            The probability from ``lower`` to ``upper``.
        covariates
            Other values of some of them, in the forms that the data take. The expected count is
            then what it would have been, with the latent path as fitted.
        """
        require(self.model, "integrated", "integrated intensity")
        cuts, _ = read_edges(edges, self.data, self._reach), tails(prob)
        return totals(
            Counterfactual.under(self._queries, self.data, covariates), self.data, cuts, prob
        )

    @in_float64
    def changes(self, prob: float = 0.95) -> pd.DataFrame:
        """Tabulate the rises and falls of a switching rate that are more likely than not.

        Each has its median ``time``, an interval for that from ``lower`` to ``upper``, its
        ``probability``, and the median ``ratio`` of the rate after it to that before, terms apart.
        """
        require_jumps(self.model)
        return changes(self._queries, prob)

    @in_float64
    def forecast(
        self,
        end: object,
        seed: int = 0,
        *,
        exposure: object = None,
        covariates: object = None,
        max_events: int | None = None,
    ) -> Prediction:
        """Draw what follows the window, up to the time `end`.

        Parameters
        ----------
        end
            When the forecast stops. Counts get new bins of the last ones' spacing, the last cut
            short at `end`.
        seed
            Another seed gives other draws from the same paths.
        exposure
            In the forms that the data take; nothing is observed where it is 0. By default the last
            observed, with a warning if it varied or if gaps recur.
        covariates
            Their future values, in the forms that the data take. Those in the model are required.
        max_events
            The most room for one draw's events and latent points; by default 64 times what the
            data's mean rate would give, and at least 65,536. A draw that needs more is marked in
            ``.censored``, with a warning. Giving it makes any model draw event by event.
        """
        require(self.model, "forecast", "forecast")
        prediction = self._predict(
            self.data._following(end, exposure, covariates), seed, max_events
        )
        if exposure is None and (message := assumption(self.data)):
            warn(message)
        return prediction

    def _predict(self, like: Data, seed: int = 0, max_events: int | None = None) -> Prediction:
        source = self._starts if like.duration > self.data.duration else self._queries
        return predict(source, self.data, like, self.plan.method, seed, max_events)

    @in_float64
    def impute(self, seed: int = 0, *, max_events: int | None = None) -> Prediction:
        """Draw what fell in the gaps, or in the missing bins; see `forecast` for the arguments.

        A gap of zero exposure is filled at the last exposure that was not 0.
        """
        require(self.model, "impute", "impute")
        if not self.data.gaps:
            raise ValueError(
                "The data has no gaps, so there is nothing to impute. Declare them with gaps=, or "
                "with NaN counts; for what follows the window use fit.forecast(end)."
            )
        return self._predict(self.data._complement(), seed, max_events)

    @in_float64
    def residuals(self, causal: bool = False) -> Residuals:
        """Check the fit: by time rescaling for events, by dispersion for counts.

        With `causal` each wait or count is set against the filter, which has not seen it. That is
        the sharper check; the parameters still come from the whole fit.
        """
        if causal:
            return causal_residuals(self.model, self.data, self.plan, self.posterior, self._seed)
        require(self.model, "integrated", "integrated intensity")
        return residuals(self._queries, self.data)

    # Scores

    def _require_alone(self) -> None:
        if "series" in self._run:
            raise ValueError("This series was fitted with others. To score it, fit it by cx.fit.")

    @in_float64
    def evidence(self) -> Evidence:
        """Return the log marginal likelihood as ``.value``, with its ``.error``.

        It depends on how wide the priors are, however much data there is.
        """
        self._require_alone()
        if self._evidence is None and "evidence" in self._run:
            if self.plan.method == "laplace":
                warn("This evidence is Laplace's approximation, and its error leaves that out.")
            mean = Evidence(self._run["evidence"], self._run["evidence_error"])
            self._evidence = from_weights(self.model, self.data, mean, self._seed)
        if self._evidence is None:
            self._evidence = evidence(self.model, self.data, self.posterior, self._seed)
        return self._evidence

    @in_float64
    def held_out(self, blocks: int = 20) -> HeldOut:
        """Return Σ log p(block | the other blocks), with no refit; higher is better.

        Blocks are equal stretches of observed time, or runs of whole bins. There is a warning if
        the estimate for one of them is unreliable.
        """
        self._require_alone()
        return held_out(self.model, self.data, self.posterior, blocks, self.plan, self._seed)
