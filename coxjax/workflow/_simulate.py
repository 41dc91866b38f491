"""`simulate`: data sets drawn from a model."""

import functools
from collections.abc import Iterator, Mapping
from typing import overload

import jax
import numpy as np
from numpy.typing import ArrayLike

from coxjax.core import Model, Simulation
from coxjax.core._method import Record
from coxjax.core._model import require
from coxjax.core._priors import Params
from coxjax.core._protocols import ChecksSimulations, check_paths
from coxjax.data import Counts, Data, Events
from coxjax.data._stacks import Window, as_template
from coxjax.numerics._compilation import program
from coxjax.numerics._precision import in_float64
from coxjax.numerics._random import as_key
from coxjax.workflow.results._description import defaults_of
from coxjax.workflow.running._batches import over_draws, with_room
from coxjax.workflow.running._memory import require_memory, size_of
from coxjax.workflow.running._messages import check_model, collecting, warn, whole
from coxjax.workflow.running._seeds import Use, key_words

MOST_EVENTS = 2**20
_OBJECT_BYTES = 600


@overload
def simulate(
    model: Model,
    like: Data | Window,
    params: Mapping[str, ArrayLike] | None = ...,
    seed: int = ...,
    replicates: None = ...,
    *,
    max_events: int = ...,
) -> Data: ...
@overload
def simulate(
    model: Model,
    like: Data | Window,
    params: Mapping[str, ArrayLike] | None = ...,
    seed: int = ...,
    replicates: int = ...,
    *,
    max_events: int = ...,
) -> list[Data]: ...
@in_float64
def simulate(
    model: Model,
    like: Data | Window,
    params: Mapping[str, ArrayLike] | None = None,
    seed: int = 0,
    replicates: int | None = None,
    *,
    max_events: int = MOST_EVENTS,
) -> Data | list[Data]:
    """Draw a data set from a model, or a list of them.

    Parameters
    ----------
    model
        Default priors follow the scale of `like`, which must then be a data set.
    like
        A window ``(start, end)``, or a data set whose gaps, bins, exposure and calendar are copied.
    params
        Values of free parameters. The others are drawn from their priors, anew for each data set.
    seed
        The same seed gives the same data; more replicates leave the first ones unchanged.
    replicates
        The length of the list; left out, one data set is returned.
    max_events
        The most room that one data set may take, for its events and the latent points behind
        them. One that needs more is an error; none is cut short or drawn again.

    Examples
    --------
    >>> import coxjax as cx
    >>> model = cx.Renewal(cx.sequential.Erlang(2, rate=4.0))
    >>> cx.simulate(model, like=(0, 50)).window  # doctest: +SKIP
    (0.0, 50.0)
    """
    check_model(model)
    number = 1 if replicates is None else whole("replicates", replicates, 1)
    model, template = model.fix(dict(params or {})), as_template(like).trimmed()
    if not isinstance(like, Events | Counts):
        require_priors(model, "a window alone has no scale", ", or pass a data set as `like`")
    datasets: dict[int, Data] = {}
    for rows, _, _, members in from_prior(model.bind(template), template, seed, number, max_events):
        for row, member in zip(rows.tolist(), members, strict=True):
            if member is None:
                raise too_large(row if replicates else None, max_events)
            datasets[row] = member
    return datasets[0] if replicates is None else [datasets[row] for row in range(number)]


def require_priors(model: Model, reason: str, alternative: str = "") -> None:
    """Raise if any parameter is left to a default prior."""
    if unbound := defaults_of(model):
        raise ValueError(
            f"The default prior of {', '.join(unbound)} follows the data's scale, and {reason}. "
            f"Give each a number or a prior{alternative}."
        )


def too_large(replicate: int | None, max_events: int) -> RuntimeError:
    """Return the error for a simulation that overflowed the largest capacity."""
    return RuntimeError(
        f"{'The simulation' if replicate is None else f'Replicate {replicate}'} did not finish "
        f"within max_events={max_events:,}. Raise that, shorten the window, or narrow the priors "
        "so that they allow less extreme rates."
    )


@program(static_argnums=3)
def _draw(model: Model, like: Data, words: jax.Array, capacity: int) -> tuple[Params, Simulation]:
    return over_draws(lambda words: model.simulate_prior(as_key(words), like, capacity), words)


def from_prior(
    model: Model, like: Data, seed: int, number: int, max_events: int
) -> Iterator[tuple[np.ndarray, Params, Record, list[Data | None]]]:
    """Yield groups of replicates: their indices, parameters, paths and data; None if too large."""
    require(model, "_simulate", "simulate")
    what, remedy = f"{number:,} replicates", "Ask for fewer, in several calls with other seeds."
    least = _OBJECT_BYTES + (8 * len(like) if isinstance(like, Counts) else 0)
    require_memory(number * least, what, remedy)
    most = whole("max_events", max_events, 1)
    problem = jax.device_put((model, like.padded()._without_zone()))

    def draw(words: np.ndarray, capacity: int) -> tuple[Params, Simulation]:
        return _draw(*problem, words, capacity)

    kept = 0
    messages: list[str] = []
    for rows, (params, simulation) in with_room(
        draw,
        key_words((whole("seed", seed, 0),), Use.SIMULATE, number),
        number=number,
        bytes_each=size_of(like) if isinstance(like, Counts) else 0,
        capacity=model.capacity(like),
        most=most,
        check=functools.partial(check_paths, model),
    ):
        if isinstance(model, ChecksSimulations):
            with collecting(messages):
                model._check_simulated(params)
        members = _members(simulation, like)
        if isinstance(like, Events):
            sizes = simulation.data.size[~simulation.overflow]
            # The first group is the smallest replicates, so it gives a low estimate of the total.
            estimate = 8 * number * sizes.mean() if sizes.size and not kept else 0
            kept += 8 * int(sizes.sum())
            require_memory(max(kept, estimate), what, remedy)
        yield rows, params, simulation.path, members
    if messages:
        warn(messages[0])


def _members(simulation: Simulation, like: Data) -> list[Data | None]:
    """Cut a batch into data sets on the axis of `like`, copying so that the padding is freed."""
    data, members = simulation.data, []
    drawn = data.values if isinstance(like, Counts) else data.clock
    if not np.isfinite(drawn[~simulation.overflow]).all():
        raise RuntimeError(
            "The simulation drew a NaN or an infinite number. Narrow the priors so that they allow "
            "less extreme rates, and check any class of your own."
        )
    size = len(like)
    for row, overflow in enumerate(simulation.overflow):
        if isinstance(like, Counts):
            leaves = {"values": drawn[row, :size].copy()}
        else:
            leaves = {
                "clock": drawn[row, : data.size[row]].copy(),
                "size": data.size[row],
                "is_window_inferred": data.is_window_inferred[row],
            }
        members.append(None if overflow else like._replace(**leaves))
    return members
