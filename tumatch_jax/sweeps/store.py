"""A folder of finished trials, one JSON file each.

This is format version 1, which every later release must resume. Each file is written under a hidden
name and then renamed, so it is whole or absent. Hidden files are ignored.

A point's *text* is `json.dumps(point, sort_keys=True)`, with whole floats as integers. A trial's
seed is the first four bytes, big-endian, of the SHA-256 of `<seed> <text> <replication>`. A *short
hash* is the first 16 hexadecimal digits of a SHA-256. `design.json` holds:

    format, version  "tumatch-sweep" and 1
    seed             the sweep's
    trial            an opaque digest for each part of the design, by name
    details          optional: a second digest for each part
    grid             the points' texts, sorted

A trial is in `<short hash of the text>-<replication>.json`, or `.failed.json` if it raised:

    design           the short hash of `json.dumps([seed, trial], sort_keys=True)`
    point, replication, seed   the point's text, the replication and the trial's seed
    rows             an object per row, with an `error` if it alone failed. NaN and infinities are
                     {"float": "nan"}, {"float": "inf"} and {"float": "-inf"}
    error            null, or the exception's type and message
"""

import hashlib
import json
import math
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from ..support import inputs
from ..support.atomic import write_bytes
from ..support.errors import InputError, TooLargeError
from .trials import Job, Outcome, point_text

FORMAT = "tumatch-sweep"
VERSION = 1


class Store:
    """Opening one creates the folder, or checks that it holds this design.

    The `parts` that are `loose` are recorded in a new store, and not compared in an old one.
    """

    def __init__(
        self,
        folder: Any,
        seed: int,
        parts: dict[str, str],
        points: list[dict[str, Any]],
        loose: Sequence[str] = (),
    ) -> None:
        if not isinstance(folder, str | os.PathLike) or folder == "":
            raise InputError(f"store is {folder!r}; it must be the path of a folder")
        self.folder = Path(folder).expanduser().resolve()
        trial = {name: digests.partition(" ")[0] for name, digests in parts.items()}
        details = {name: digests.partition(" ")[2] for name, digests in parts.items()}
        grid = sorted(map(point_text, points))
        wanted = {"format": FORMAT, "version": VERSION, "seed": seed, "trial": trial, "grid": grid}
        manifest = self.folder / "design.json"
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
            # Hidden files are the system's, or what a killed write left behind.
            self._names = {name for name in os.listdir(self.folder) if not name.startswith(".")}
        except OSError as error:
            raise InputError(
                f"store: cannot use {folder} as a folder ({error.strerror}); choose another"
            ) from error
        if self._names and manifest.name not in self._names:
            raise InputError(
                f"store: {folder} holds other files and no design.json; choose an empty folder"
            )
        if not self._names:
            _write(manifest, saved := wanted | {"details": details})
        elif (saved := self._check(manifest, wanted, details, loose))["grid"] != grid:
            _write(manifest, saved | {"grid": grid})
        self.design = _short_hash(json.dumps([seed, saved["trial"]], sort_keys=True))

    def _check(
        self, manifest: Path, wanted: dict[str, Any], details: dict[str, str], loose: Sequence[str]
    ) -> dict[str, Any]:
        cure = "restore it, or choose a new folder"
        saved = _read(manifest, cure)
        if saved.get("format") == FORMAT and saved.get("version") != VERSION:
            raise InputError(
                f"store: {manifest} has version {saved.get('version')!r} and this release reads "
                f"version {VERSION}; upgrade tumatch-jax"
            )
        alike = all(type(saved.get(key)) is type(value) for key, value in wanted.items())
        old_details = saved.get("details", details)  # version 0.1.0 kept none
        if not alike or saved["format"] != FORMAT or not isinstance(old_details, dict):
            raise InputError(f"store: {manifest} does not describe a sweep; {cure}")
        old, new = saved["trial"], wanted["trial"]
        changes = [
            f"{part} differs"
            for part in sorted((old | new).keys() - loose)
            if (old.get(part), old_details.get(part)) != (new.get(part), details.get(part))
        ]
        rounding = (
            ". If only the last bits of a computed value have moved, tm.save it where the store "
            "was made, and bind what tm.load returns"
        ) * bool(changes)
        if saved["seed"] != wanted["seed"]:
            changes.append(f"its seed is {saved['seed']}")
        if dropped := sorted(set(map(str, saved["grid"])) - set(wanted["grid"])):
            changes.append(f"its grid also has {inputs.listed(dropped, 3)}")
        if changes:
            raise InputError(
                f"store: {self.folder} holds another design ({'; '.join(changes)}); "
                f"choose a new folder, or delete this one to start again{rounding}"
            )
        return saved

    def _path(self, job: Job, failed: bool) -> Path:
        ending = "failed.json" if failed else "json"
        return self.folder / f"{_short_hash(point_text(job.point))}-{job.replication}.{ending}"

    def _header(self, job: Job) -> dict[str, Any]:
        return {"design": self.design, **job._asdict(), "point": point_text(job.point)}

    def load(self, job: Job) -> Outcome | None:
        """The trial's outcome, if it was saved before the store was opened."""
        paths = [self._path(job, failed) for failed in (False, True)]
        path = next((path for path in paths if path.name in self._names), None)
        if path is None:
            return None
        cure = "delete it to run that trial again"
        saved = _read(path, cure)
        if any(saved.get(key) != value for key, value in self._header(job).items()):
            raise InputError(f"store: {path} belongs to another trial or design; {cure}")
        try:
            rows = [{name: _decode(v) for name, v in row.items()} for row in saved["rows"]]
            if not isinstance(saved["rows"], list) or not isinstance(saved["error"], str | None):
                raise TypeError
            return Outcome(rows, saved["error"])
        except (AttributeError, KeyError, OverflowError, TypeError, ValueError):
            raise InputError(f"store: {path} is damaged; {cure}") from None

    def save(self, job: Job, outcome: Outcome) -> None:
        rows = [{name: _encode(value) for name, value in row.items()} for row in outcome.rows]
        content = {**self._header(job), "rows": rows, "error": outcome.error}
        _write(self._path(job, outcome.error is not None), content)


def _short_hash(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:16]


def _encode(value: Any) -> Any:
    """JSON has no NaN or infinity."""
    return (
        {"float": repr(value)} if isinstance(value, float) and not math.isfinite(value) else value
    )


def _decode(value: Any) -> Any:
    if isinstance(value, list):
        raise TypeError("a cell holds one value")
    return float(value["float"]) if isinstance(value, dict) else value


def _write(path: Path, content: dict[str, Any]) -> None:
    write_bytes(path, (json.dumps(content, indent=1, allow_nan=False) + "\n").encode())


def _read(path: Path, cure: str) -> dict[str, Any]:
    try:
        content = json.loads(path.read_bytes())
    except MemoryError:  # `support.memory` would load JAX, which a sweep may not need
        raise TooLargeError(f"store: {path} does not fit in memory; free some, or {cure}") from None
    except RecursionError:
        raise InputError(f"store: {path} nests deeper than any sweep's file; {cure}") from None
    except (OSError, ValueError) as error:
        raise InputError(f"store: cannot read {path} ({error}); {cure}") from None
    if not isinstance(content, dict):
        raise InputError(f"store: {path} is damaged; {cure}")
    return content
