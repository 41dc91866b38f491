"""Paths in few bytes, and back without the loss of a bit.

A field that is the same in every draw is stored once. The Gaussian proposal's paths cannot be drawn
again from a seed in another release, or even on another machine: each was accepted together with
its parameters. So they must be stored, and most of their 64 bits are noise. Large ones are rounded
when the fit is made, to a lattice whose differences take about a byte each.
"""

from collections.abc import Mapping

import numpy as np

from coxjax.core._method import Record

LARGE = 2**23  # bytes
_FINENESS = 16
"""Steps in a standard deviation, at least. Rounding adds 1 / (12 × 16²) = 0.03% to a variance."""
_MOST_HALVINGS = 6  # of the usual step, where the paths are best known
_SAMPLE = 128  # draws, from which the standard deviations are taken


def _is_shared(field: np.ndarray) -> bool:
    return bool((field[-1, -1] == field[0, 0]).all() and (field == field[:1, :1]).all())


def varying_bytes(paths: Record) -> int:
    """Return the size of the fields that differ between draws."""
    return sum(
        field.nbytes
        for field in paths._asdict().values()
        if field is not None and not _is_shared(field)
    )


def rounded(paths: Record) -> tuple[Record, dict[str, float]]:
    """Round large paths at knots, but for the first knot; return too each field's finest step.

    A knot's step follows the posterior's spread there, and that of the rises on either side.
    """
    fields, units = {}, {}
    for name, field in paths._asdict().items() if varying_bytes(paths) > LARGE else ():
        if np.ndim(field) != 3 or field.dtype != np.float64 or _is_shared(field):
            continue
        rows = field.reshape(-1, field.shape[2])
        some = rows[:: max(len(rows) // _SAMPLE, 1)]
        rises = np.diff(some, append=np.nan).std(axis=0)
        spreads = np.fmin.reduce([some.std(axis=0)[1:], rises[:-1], rises[1:]])
        if len(some) < _SAMPLE or not (np.isfinite(rows).all() and (spreads > 0).any()):
            continue
        unit = float(np.exp(np.log(spreads[spreads > 0]).mean())) / (_FINENESS * 2**_MOST_HALVINGS)
        steps = 2 ** np.floor(np.log2(np.maximum(spreads / (_FINENESS * unit), 1.0)))
        fields[name], units[name] = field.copy(), unit
        fields[name][..., 1:] = np.round(field[..., 1:] / (steps * unit)) * steps * unit
    return paths._replace(**fields), units  # type: ignore[attr-defined]


def packed(paths: Record, units: Mapping[str, float]) -> tuple[dict[str, np.ndarray], ...]:
    """Return the fields by draw; those that all draws share; and the rises of those on a lattice.

    Rises are ``(knot, chain, draw)``, in `units`, and leave only the first knot in the fields.
    """
    fields, shared, rises = {}, {}, {}
    for name, field in paths._asdict().items():
        if field is None:
            continue
        if field.ndim > 2 and _is_shared(field):
            shared[name] = field[0, 0]
            continue
        fields[name] = field
        if name in units:
            places = np.round(field[..., 1:] / units[name])
            if np.abs(places).max() < 2**30 and (places * units[name] == field[..., 1:]).all():
                steps = np.diff(places.astype(np.int32), prepend=np.int32(0))
                fields[name], rises[name] = field[..., :1], np.moveaxis(steps, 2, 0)
    return fields, shared, rises


def unpacked(
    fields: Mapping[str, np.ndarray],
    shared: Mapping[str, np.ndarray],
    rises: Mapping[str, np.ndarray],
    units: Mapping[str, float],
    shape: tuple[int, int],
) -> dict[str, np.ndarray]:
    """Invert `packed`, for so many chains and draws."""
    found = {name: np.tile(field, (*shape, *field.ndim * [1])) for name, field in shared.items()}
    for name, steps in rises.items():
        later = np.moveaxis(steps.cumsum(axis=0), 0, 2) * units[name]
        found[name] = np.concatenate([fields[name], later], axis=2)
    return {**fields, **found}
