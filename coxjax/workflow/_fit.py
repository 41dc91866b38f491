"""`fit`: from a model and a data set to a checked posterior."""

from typing import NamedTuple

import numpy as np
from jax.sharding import Mesh
from tqdm import tqdm

from coxjax.core import Model, Plan
from coxjax.data import Data
from coxjax.data._stacks import check_data
from coxjax.numerics._precision import in_float64
from coxjax.workflow.results._description import defaults_of
from coxjax.workflow.results._diagnostics import complaints, convergence, diagnostics_for
from coxjax.workflow.results._result import Fit
from coxjax.workflow.running._batches import MOST_ENLARGEMENTS, out_of_room
from coxjax.workflow.running._devices import flat_mesh, is_first_host
from coxjax.workflow.running._memory import require_memory
from coxjax.workflow.running._messages import check_model, collecting, progress_bar, warn, whole
from coxjax.workflow.running._placement import Program
from coxjax.workflow.running._runner import Draws, Settings, run_chains
from coxjax.workflow.running._seeds import Seed, Use, key_words
from coxjax.workflow.running._threads import cores


@in_float64
def fit(
    model: Model,
    data: Data,
    seed: int = 0,
    *,
    chains: int = 4,
    draws: int = 1000,
    warmup: int = 500,
    method: str | None = None,
    paths: int | None = None,
    progress: bool | None = None,
    mesh: Mesh | None = None,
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
    chains, draws, warmup
        The number of chains, and of steps that each keeps and spends on tuning.
    method
        One of ``model.methods``; by default the first.
    paths
        Latent paths to keep for each chain, evenly thinned. By default up to 500, within 256 MB.
    progress
        Whether to show a bar; by default only on a terminal or in a notebook.
    mesh
        Devices that share the chains; their number must divide `chains`.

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
    mesh = flat_mesh(mesh)
    if mesh is not None and settings.chains % mesh.size:
        raise ValueError(
            f"chains={chains} cannot be split evenly over {mesh.size} devices. "
            f"Give a multiple of {mesh.size}."
        )
    task = Task.checked(model, data, root)
    model, plan = task.model, task.model.plan(task.data, method)
    what = f"{settings.chains:,} chains of {settings.draws:,} draws"
    require_memory(4 * settings.draw_bytes(model), what, "Ask for fewer draws or chains.")
    words = key_words(root, Use.CHAINS, settings.chains)
    problem = model, task.data.padded()._without_zone()
    diagnostics_for(settings.chains, settings.draws)

    steps = settings.warmup + settings.draws
    with progress_bar(progress if is_first_host(mesh) else False, steps, "step") as bar:
        plan, outcome = _run_with_room(Program(plan, False, mesh), words, problem, settings, bar)
    result = task.finished(plan, settings, outcome)
    if result.warnings:
        warn("\n".join(result.warnings))
    return result


def _run_with_room(
    program: Program, words: np.ndarray, problem: tuple[Model, Data], settings: Settings, bar: tqdm
) -> tuple[Plan, Draws]:
    """Run the chains, again with the same keys and a larger plan after each overflow."""

    def report(done: int) -> None:
        bar.set_description("Warming up" if done < settings.warmup else "Sampling", refresh=False)
        bar.update(done - bar.n)

    for attempt in range(MOST_ENLARGEMENTS + 1):
        bar.reset()
        bar.set_description("Compiling with more room" if attempt else "Compiling")
        plan = program.plan
        (outcome,) = run_chains(program, words, problem, settings, report, cores())
        if isinstance(outcome, Draws):
            return plan, outcome
        program = program._replace(plan=problem[0].enlarged(plan, outcome.tuning))
        if program.plan == plan:
            break
    raise out_of_room("The sampler", plan)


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

    def finished(self, plan: Plan, settings: Settings, draws: Draws) -> Fit:
        """Check a run's draws, and return them as a fit that holds its warnings."""
        messages: list[str] = []
        if draws.paths is not None:
            with collecting(messages):
                self.model._check_paths(draws.paths)
        posterior = {name: draws.posterior[name] for name in self.model.free}
        messages += self.model._diagnose(posterior, draws.stats, self.data)
        for name, values in posterior.items():
            if np.isnan(values).any():
                raise RuntimeError(
                    f"The sampler drew NaN for {name}. Check that the priors and fixed values suit "
                    "the data's scale, and that any class of your own returns finite numbers."
                )
        found = convergence(self.model, posterior, draws.stats)
        return Fit(
            **self._asdict(),
            **draws._replace(posterior=posterior)._asdict(),
            plan=plan,
            warmup=settings.warmup,
            most_paths=settings.paths,
            warnings=[*complaints(found, draws.stats, settings.warmup), *messages],
            diagnostics=found,
        )
