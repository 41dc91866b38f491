"""`Fit.update`: the posterior of a longer record, under the same priors.

The old draws are a good proposal for the new posterior. So importance sampling skips its search and
its tuning, and weighs fresh points against the whole record. Nothing else is carried over, and so
no error or memory builds up. If those weights fail, or the record has grown by much since modes
were last searched for, the update is a fit from the start.
"""

from coxjax.core import Plan
from coxjax.data import Data
from coxjax.numerics._machine import cores
from coxjax.workflow._choice import WEIGHED, Attempt, cost_of
from coxjax.workflow._fit import _run
from coxjax.workflow._records import require_extension
from coxjax.workflow._task import Task, Trial
from coxjax.workflow._weighing import Job, weigh
from coxjax.workflow.results._paths import flattened
from coxjax.workflow.results._result import Fit
from coxjax.workflow.running._draws import DEFAULT_DRAWS, Draws, Settings
from coxjax.workflow.running._messages import progress_bar, warn
from coxjax.workflow.running._placement import Program

_MOST_GROWTH = 1.25  # in time or in events, between two searches for modes


def update(fit: Fit, data: Data) -> Fit:
    """Fit a longer record; see `Fit.update`."""
    if "series" in fit._run:
        raise ValueError("This series was fitted with others. Fit them all again by cx.fit_shared.")
    number = fit._run.get("updates", 0)
    seed = (*(fit._seed[:-1] if number else fit._seed), number + 1)
    require_extension(fit.data, data)
    if data.duration == fit.data.duration and len(data) == len(fit.data):
        return fit
    task = Task.checked(fit.model, data, seed)._replace(defaults=fit._defaults)
    chains, draws = fit.stats["logdensity"].shape
    settings = Settings(chains, draws, fit.warmup, fit._most_paths, draws == DEFAULT_DRAWS)
    size, searched = _size(task.data), fit._run.get("searched") or _size(fit.data)
    is_near = all(now <= _MOST_GROWTH * then for now, then in zip(size, searched, strict=True))
    result = _resumed(fit, task, settings) if is_near and fit.plan.method in WEIGHED else None
    if result is None:
        method = None if fit._run.get("is_default") else fit.plan.method
        attempt, searched = task.chooser(True).first(method), size
        with progress_bar(None, 1, "step") as bar:
            result = _run(task, attempt, settings, Program(attempt.plan, False, None, None), bar)
    result._run |= {"updates": number + 1, "searched": searched}
    result._run["is_default"] = fit._run.get("is_default", False)
    if result.warnings:
        warn("\n".join(result.warnings))
    return result


def _size(data: Data) -> list[float]:
    return [float(data.duration), float(data.total) + 1]


def _resumed(fit: Fit, task: Task, settings: Settings) -> Fit | None:
    """Weigh points near the old draws; None if the weights fail, or the plan is too small."""
    plan = task.model.plan(task.data, fit.plan.method)
    plan = plan if type(fit.plan) is Plan else fit.plan._merged(plan)
    problem = task.model, task.data.padded()._without_zone(), plan, settings, task.seed
    cost, earlier = cost_of(task.model, task.data, plan), flattened(fit.posterior)
    outcome = weigh(Job(*problem, cost, lambda: True, True, lambda *_: None, cores(), earlier))
    if not isinstance(outcome, Draws):
        return None
    attempt = Attempt(plan, choice=fit._run.get("choice", ""))
    return Trial(task, attempt, settings, True).finished(outcome)


Fit._updated = update  # Fitting imports `Fit`, which therefore cannot import this.
