"""`fit_shared`: one posterior for many series."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import cast

import jax
import numpy as np
from jax.sharding import Mesh

from coxjax.core import Model, Parameter, Plan, Scale
from coxjax.core._coordinates import centred, recentred
from coxjax.core._model import require
from coxjax.core._protocols import ChecksRounding
from coxjax.data import Counts, Data, Events, stack, unstack
from coxjax.inference._hierarchy import Hierarchy, HierarchyPlan, Spread
from coxjax.numerics._precision import in_float64
from coxjax.terms._model import TermModel
from coxjax.workflow._fit import fit
from coxjax.workflow.results._description import defaults_of
from coxjax.workflow.results._shared import SharedFit
from coxjax.workflow.results._shared_draws import SharedDraws, phases_of
from coxjax.workflow.running._devices import flat_mesh, spans_hosts
from coxjax.workflow.running._draws import DEFAULT_DRAWS
from coxjax.workflow.running._messages import check_model, collecting, warn
from coxjax.workflow.studies._shared_target import SharedModel

_TOLERANCE = 0.01


def _spreads(model: Model, varying: object, scale: Scale) -> tuple[Spread, ...]:
    names = [varying] if isinstance(varying, str) else varying
    if not isinstance(names, Iterable):
        raise TypeError(f"varying={varying!r}. Give names, or a dict of their spreads' priors.")
    priors = names if isinstance(names, Mapping) else dict.fromkeys(names)
    for name in priors:
        if name not in model.free:
            raise ValueError(
                f"varying has {name!r}, which is not a free parameter; those are: "
                f"{', '.join(model.free) or 'none'}."
            )
    return tuple(Spread(name, prior)._with_defaults(scale) for name, prior in priors.items())


def _check_axes(model: Model, named: Mapping[Hashable, Data]) -> None:
    """Raise unless a parameter can mean the same in every series."""
    (first, ours), *others = ((key, data._axis) for key, data in named.items())
    needs_zone = isinstance(model, TermModel) and any(model._calendar_needs(named[first]))
    for key, axis in others:
        if (axis.seconds, axis.is_dated) != (ours.seconds, ours.is_dated):
            kinds = [
                f"{'dates' if x.is_dated else 'durations'} in the unit {x.unit_name!r}"
                if x.seconds
                else "numbers with no unit"
                for x in (ours, axis)
            ]
            raise ValueError(
                f"The series {first!r} has {kinds[0]}, and {key!r} has {kinds[1]}, so they cannot "
                "share a rate. Give all one kind of times, and one unit=."
            )
        if needs_zone and axis.zone != ours.zone:
            raise ValueError(
                f"The terms follow the local clocks, but the series {first!r} is in the time zone "
                f"{ours.zone} and {key!r} in {axis.zone}. Give each its local times with no zone, "
                "from tz_localize(None)."
            )


def _doubts(model: Model, datasets: Sequence[Data]) -> list[str]:
    """Return each term's first warning about any series."""
    terms = model.terms if isinstance(model, TermModel) else ()
    firsts = (next((x for data in datasets for x in term._doubts(data)), "") for term in terms)
    return [doubt for doubt in firsts if doubt]


@in_float64
def fit_shared(
    model: Model,
    datasets: Mapping[Hashable, Data] | Iterable[Data] | Data,
    varying: Mapping[str, Parameter] | Iterable[str] = (),
    seed: int = 0,
    *,
    chains: int = 4,
    draws: int | None = None,
    warmup: int = 500,
    progress: bool | None = None,
    mesh: Mesh | None = None,
) -> SharedFit:
    """Fit one model to many series, each with a path of its own, that share its parameters.

    Parameters
    ----------
    model
        One that has a likelihood. Default priors follow the average series.
    datasets
        A dict, a list or a stack of data sets of one kind; sizes and windows may differ, but not
        units. Dated series share one calendar: `Harmonics` count from the earliest start.
    varying
        The parameters that differ between series: on their unconstrained scale, by a spread times
        a standard normal. A dict gives each spread's prior or value; names alone, HalfNormal(1).
    seed, chains, draws, warmup, progress
        As in `fit`. The shared parameters are drawn by importance sampling if the likelihood is
        exact or the log rate Gaussian; otherwise, or if the weights fail, by a chain.
    mesh
        Devices of one host that share out the series. Several hosts share out the chains.
        Either takes the chain.
    """
    check_model(model)
    require(model, "_log_likelihood", "likelihood, which fit_shared needs")
    given = unstack(datasets) if isinstance(datasets, Events | Counts) else datasets
    named: dict[Hashable, Data] = dict(
        given.items() if isinstance(given, Mapping) else enumerate(given)
    )
    series = stack(named.values())
    _check_axes(model, named)
    bound, members = model.bind(series), unstack(series)
    phases = phases_of(bound, members)
    spreads = _spreads(bound, varying, Scale._of(series))
    if not bound.free:
        raise ValueError(f"{model!r} has no free parameter to share. Use cx.fit_many.")
    within, mesh = (None, mesh) if spans_hosts(flat_mesh(mesh)) else (flat_mesh(mesh), None)
    with collecting([]):
        whole = fit(
            SharedModel(centred(bound), spreads, series, Plan(""), within, phases),
            Events([], window=(0, 1)),
            seed,
            chains=chains,
            draws=draws,
            warmup=warmup,
            paths=draws or DEFAULT_DRAWS,
            progress=progress,
            mesh=mesh,
        )
    hierarchy = Hierarchy(bound, spreads, series, cast(HierarchyPlan, whole.plan).inner)
    messages, errors = [*whole.warnings, *_doubts(bound, members)], whole.stats["likelihood_error"]
    own = whole.paths.values if spreads else np.zeros((*errors.shape, len(named), 0))
    if errors.max() > _TOLERANCE and whole.plan.method != "importance":
        messages.append(f"The log-likelihood of some series is off by up to {errors.max():.2g}.")
    posterior = jax.device_get(recentred(bound, whole.posterior, -1)[0])
    if isinstance(bound, ChecksRounding):
        last = {name: posterior[name][:, -1] for name in bound.free}
        messages += bound._doubts_of_rounding(last, members)
    if messages:
        warn("\n".join(messages))
    found = {name: posterior[name] for name in whole.posterior}, whole.stats, own
    return SharedFit(
        SharedDraws(hierarchy, list(named), defaults_of(model), *found, seed, warmup, messages)
    )
