"""`fit`: from a model and a data set to a checked posterior."""

import functools

from jax.sharding import Mesh
from tqdm import tqdm

from coxjax.core import Model
from coxjax.core._method import Kernel
from coxjax.data import Counts, Data
from coxjax.numerics._machine import cores
from coxjax.numerics._precision import in_float64
from coxjax.workflow._choice import WEIGHED, Attempt
from coxjax.workflow._task import Task, Trial
from coxjax.workflow.results._result import Fit
from coxjax.workflow.running._devices import flat_mesh, is_first_host
from coxjax.workflow.running._draws import Draws, Settings
from coxjax.workflow.running._memory import require_memory
from coxjax.workflow.running._messages import (
    Notice,
    check_model,
    progress_bar,
    warn,
    whole,
)
from coxjax.workflow.running._placement import Program
from coxjax.workflow.running._runner import Outcome, run_chains
from coxjax.workflow.running._seeds import Use, key_words

_MANY_EVENTS = 2000


@in_float64
def fit(
    model: Model,
    data: Data,
    seed: int = 0,
    *,
    chains: int = 4,
    draws: int | None = None,
    warmup: int = 500,
    method: str | None = None,
    paths: int | None = None,
    progress: bool | None = None,
    mesh: Mesh | None = None,
    kernel: Kernel | None = None,
) -> Fit:
    """Draw from the posterior of a model's parameters and latent path.

    Parameters
    ----------
    model
        Parameters left out get default priors that follow the data's scale.
    data
        `Events` or `Counts`.
    seed
        The same seed gives the same draws.
    chains, warmup
        The number of chains, and of steps that each spends on tuning. Importance sampling tunes
        for as long as it needs, and ignores `warmup`.
    draws
        The number of draws that each chain keeps. Left out, it keeps 1,000, and runs for as long as
        R-hat and the ESS need, within a limit.
    method
        One of ``model.methods``. Left out, it is ``"importance"`` if the model has that, and a
        chain if its weights fail, or if `mesh` or `kernel` is given. The printed fit names it.
    paths
        Latent paths to keep for each chain, evenly thinned. By default up to 500, within 256 MB.
    progress
        Whether to show a bar; by default only on a terminal or in a notebook.
    mesh
        Devices that share the chains; their number must divide `chains`.
    kernel
        ``kernel(logdensity_fn, dimension)`` returns a BlackJAX algorithm, which then moves the
        parameters, as in `Model.sampler`. Use the same function again to reuse the compilation.

    Warns
    -----
    FitWarning
        Once, if the chains or the model look wrong. ``fit.warnings`` keeps the messages.

    Examples
    --------
    >>> import coxjax as cx
    >>> fit = cx.fit(cx.DiffusionCox(), cx.datasets.coal())  # doctest: +SKIP
    >>> fit.intensity([1860, 1940]).shape  # doctest: +SKIP
    (4, 500, 2)
    """
    check_model(model)
    settings, root = Settings.checked(chains, draws, warmup, paths), (whole("seed", seed, 0),)
    if kernel is not None and not callable(kernel):
        raise TypeError(
            f"kernel has type {type(kernel).__name__}. Give a function that makes the algorithm, "
            "such as lambda logdensity_fn, dimension: blackjax.mala(logdensity_fn, 0.1)."
        )
    mesh = flat_mesh(mesh)
    if mesh is not None and settings.chains % mesh.size:
        raise ValueError(
            f"chains={chains} cannot be split evenly over {mesh.size} devices. "
            f"Give a multiple of {mesh.size}."
        )
    task = Task.checked(model, data, root)
    attempt = task.chooser(mesh is None and kernel is None).first(method)
    what = f"{settings.chains:,} chains of {settings.draws:,} draws"
    require_memory(4 * settings.draw_bytes(task.model), what, "Ask for fewer draws or chains.")
    with progress_bar(progress if is_first_host(mesh) else False, 1, "step") as bar:
        result = _run(task, attempt, settings, Program(attempt.plan, False, mesh, kernel), bar)
    if result.warnings:
        warn("\n".join(result.warnings))
    return result


def _run(task: Task, attempt: Attempt, settings: Settings, program: Program, bar: tqdm) -> Fit:
    """Run the chains, and after each failure again with the same keys and the next plan."""
    words = key_words(task.seed, Use.CHAINS, settings.chains)
    problem = task.model, task.data.padded()._without_zone()
    notice = Notice("fit", is_first_host(program.mesh))

    may_weigh = program.mesh is None and program.kernel is None

    def show(stage: str, done: int, total: int) -> None:
        bar.total = total
        bar.set_description(stage, refresh=False)
        bar.update(done - bar.n)
        notice.update(done, total)

    def report(done: int) -> None:
        show("Warming up" if done < settings.warmup else "Sampling", done, settings.total_by(done))

    bar.set_description("Compiling", refresh=False)
    while True:
        bar.reset(settings.total_by(0))
        program = program._replace(plan=attempt.plan)
        trial = Trial(task, attempt, settings, may_weigh)
        notice.start(functools.partial(_quicker, task, attempt))
        outcome: Outcome | MemoryError
        try:
            if may_weigh and attempt.plan.method in WEIGHED:
                outcome = trial.weighed(problem[1], functools.partial(show, "Weighing"), cores())
            else:
                run = program, words, problem, settings, report, cores(), [trial], attempt.found
                (outcome,) = run_chains(*run)
        except MemoryError as error:
            outcome = error
        if isinstance(outcome, Draws):
            return trial.finished(outcome)
        if isinstance(following := trial.after(outcome), Exception):
            raise following
        attempt = following
        change = "larger capacities" if attempt.enlargements else f"method={attempt.plan.method!r}"
        bar.set_description(f"Compiling with {change}", refresh=False)


def _quicker(task: Task, attempt: Attempt) -> str:
    """Say what would make a fit quicker."""
    is_untried = "importance" not in (attempt.plan.method, *attempt.tried)
    ways = ["method='importance'"] * (is_untried and task.chooser(True).would_weigh())
    if isinstance(task.data, Counts):
        ways.append("wider bins")
    elif Counts in task.model._takes and len(task.data) > _MANY_EVENTS:
        ways.append("counts from data.binned(edges)")
    return ", ".join([*ways, "a shorter window", "or fewer draws= and warmup="])
