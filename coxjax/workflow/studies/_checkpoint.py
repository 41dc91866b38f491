"""A folder in which a study keeps each batch as it finishes.

``study.json`` identifies the study, and each ``batch-*.npz`` holds what became of a batch's data
sets: their draws, or the plans with which to try again. With several hosts the first reads
and writes, and sends the others what it finds, so they need no shared disk.
"""

import hashlib
import io
import json
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, cast
from urllib.parse import quote, unquote

import jax
import numpy as np
from jax.sharding import Mesh

from coxjax.core import Model
from coxjax.core._version import VERSION
from coxjax.data import Counts, Events
from coxjax.workflow._choice import Attempt
from coxjax.workflow.results._description import describe, rebuilt
from coxjax.workflow.results._files import PARTIAL, is_intact, replacing
from coxjax.workflow.running._devices import from_first_host, is_first_host
from coxjax.workflow.running._draws import Draws
from coxjax.workflow.running._runner import Deferred

_MANIFEST = "study.json"

Outcome = Draws | Attempt | Deferred | Exception
"""A data set's draws, what to try next, or why to give up."""


def identity(model: Model, datasets: Sequence[object], **arguments: object) -> dict[str, object]:
    """Return what tells one study from another, by the names that a message can use."""
    digest = hashlib.sha256()
    for data in datasets:
        digest.update(type(data).__name__.encode())
        if isinstance(data, Events | Counts) and not data._is_batch:
            for leaf in jax.tree.leaves(data.trimmed()):
                digest.update(str(leaf.shape).encode() + leaf.tobytes())
    return {
        "release of coxjax": VERSION,
        "model": hashlib.sha256(json.dumps(describe(model)).encode()).hexdigest(),
        "data": digest.hexdigest(),
        **arguments,
    }


class Checkpoint:
    """Opens or starts the folder of one study, and refuses any other."""

    def __init__(
        self, folder: str | os.PathLike[str], study: Mapping[str, object], mesh: Mesh | None
    ) -> None:
        self._folder, self._mesh = Path(folder).expanduser(), mesh
        refusal = from_first_host(self._open(study).encode() if is_first_host(mesh) else b"", mesh)
        if refusal:
            raise ValueError(
                f"checkpoint={str(self._folder)!r} {refusal.decode()}. Give a new or empty folder, "
                "or repeat the call that started this one."
            )

    def _open(self, study: Mapping[str, object]) -> str:
        """Return why the folder cannot be used, or nothing."""
        if self._folder.is_file():
            return "is a file"
        self._folder.mkdir(parents=True, exist_ok=True)
        manifest = self._folder / _MANIFEST
        if not manifest.exists():
            if any(not path.name.startswith(".") for path in self._folder.iterdir()):
                return f"holds files, but no {_MANIFEST}, so it is no study's folder"
            with replacing(manifest, sealed=False) as partial:
                partial.write_text(json.dumps(study, indent=1))
        try:
            saved = dict(json.loads(manifest.read_bytes()))
        except (TypeError, ValueError):
            return f"has a damaged {_MANIFEST}"
        if changed := [name for name in study if saved.get(name) != study[name]]:
            return f"belongs to a different study, with another {' and '.join(changed)}"
        for partial in self._folder.glob(f".{'?' * 32}{PARTIAL}"):
            partial.unlink()
        return ""

    def read(self, turn: int, model: Model) -> dict[int, Outcome]:
        """Return the outcomes of one round by data set. A damaged batch counts as not yet run."""
        files = sorted(self._folder.glob(f"batch-{turn}-*.npz"))
        sound = filter(is_intact, files if is_first_host(self._mesh) else ())
        outcomes: dict[int, Outcome] = {}
        while contents := from_first_host(_contents(next(sound, None)), self._mesh):
            with np.load(io.BytesIO(contents), allow_pickle=False) as arrays:
                outcomes |= _outcomes(arrays, model)
        return outcomes

    def write(self, turn: int, outcomes: Mapping[int, Outcome]) -> None:
        """Keep one batch."""
        if not is_first_host(self._mesh):
            return
        arrays: dict[str, Any] = {}
        for index, outcome in outcomes.items():
            if isinstance(outcome, Attempt):
                fields = {name: describe(value) for name, value in outcome._asdict().items()}
                arrays[f"{index}/next/attempt"] = json.dumps(fields)
            elif isinstance(outcome, Deferred):
                arrays[f"{index}/next/deferred"] = True
            elif isinstance(outcome, RuntimeError):  # With more memory, a MemoryError may go.
                arrays[f"{index}/next/error"] = str(outcome)
            if not isinstance(outcome, Draws):
                continue
            parts: dict[str, Mapping[str, object]] = {
                "posterior": outcome.posterior,
                "stats": outcome.stats,
                "paths": {} if outcome.paths is None else outcome.paths._asdict(),
                "kept": {"draws": outcome.path_draws, "thinning": outcome.thinning},
                "report": {"json": json.dumps(outcome.report)},
                "flagged": outcome.flagged,
            }
            for part, named in parts.items():
                kept = {quote(name): _once(x) for name, x in named.items() if x is not None}
                arrays |= {f"{index}/{part}/{name}": x for name, x in kept.items()}
        path = self._folder / f"batch-{turn}-{min(outcomes):06d}.npz"
        with replacing(path) as partial, partial.open("wb") as file:
            np.savez(file, **arrays)


def _once(value: object) -> object:
    """Return one draw of an array that only repeats it."""
    is_repeated = isinstance(value, np.ndarray) and value.strides[:2] == (0, 0)
    return cast(np.ndarray, value)[:1, :1] if is_repeated else value


def _repeated(arrays: Mapping[str, np.ndarray], shape: tuple[int, ...]) -> dict[str, np.ndarray]:
    """Invert `_once`, given the numbers of chains and of draws."""
    return {
        name: x if x.shape[:2] == shape else np.broadcast_to(x, (*shape, *x.shape[2:]))
        for name, x in arrays.items()
    }


def _contents(path: Path | None) -> bytes:
    return b"" if path is None else path.read_bytes()


def _outcomes(arrays: Mapping[str, np.ndarray], model: Model) -> dict[int, Outcome]:
    members: dict[int, dict[str, dict[str, np.ndarray]]] = {}
    for key, array in arrays.items():
        index, part, name = key.split("/", 2)
        members.setdefault(int(index), {}).setdefault(part, {})[unquote(name)] = array
    return {index: _outcome(parts, model) for index, parts in members.items()}


def _outcome(parts: Mapping[str, dict[str, np.ndarray]], model: Model) -> Outcome:
    if "error" in parts.get("next", {}):
        return RuntimeError(parts["next"]["error"].item())
    if "deferred" in parts.get("next", {}):
        return Deferred()
    if "next" in parts:
        fields = json.loads(parts["next"]["attempt"].item())
        plans = {name: fields[name] and rebuilt(fields[name]) for name in ("plan", "abandoned")}
        return Attempt(**fields | plans | {"tried": tuple(fields["tried"])})
    path_type, shape = model._path_type, parts["stats"]["logdensity"].shape
    paths = _repeated(parts.get("paths", {}), (shape[0], parts["kept"]["draws"].size))
    return Draws(
        parts.get("posterior", {}),
        _repeated(parts["stats"], shape),
        path_type(*map(paths.get, path_type._fields)) if paths else None,
        parts["kept"]["draws"],
        int(parts["kept"]["thinning"]),
        {name: int(count) for name, count in parts.get("flagged", {}).items()},
        json.loads(parts["report"]["json"].item()) if "report" in parts else {},
    )
