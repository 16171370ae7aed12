"""Save and load results: a ZIP archive of one JSON document and its arrays."""

import dataclasses
import io
import json
import math
import os
import re
import warnings
import zipfile
from pathlib import Path
from typing import IO, Any

import numpy as np

from .. import __version__
from ..model.shocks import Shocks, ShocksLike, both_sides
from ..model.shocks.base import parts_of
from ..model.shocks.free import free_parameters, substitute
from ..results.curve import Curve
from ..results.fit import Fit
from ..results.tables import describe, family
from ..support import atomic, inputs, memory
from ..support.errors import InputError, TooLargeError
from .records import RESULTS, UnsavedShocks
from .values import VERSION, decode, encode

FORMAT = "tumatch-jax"
_DOCUMENT = "result.json"
_MORE_MEMORY = "load it where there is more memory"


def save(result: Any, path: str | os.PathLike[str]) -> None:
    """Write a result to one file, whole or not at all. The usual suffix is `.tumatch`.

    It takes an `Equilibrium`, a `Fit`, a `Matching`, `Markets`, or a result of `sorting`,
    `decompose`, `profile`, `tm.large.train` or `tm.continuous`. The file holds every field, and so
    the seed, draws, scheme, shocks and software versions. Of your own `Shocks` class it holds only
    a description.
    """
    if not isinstance(result, tuple(RESULTS.values())):
        raise InputError(
            f"result is a {type(result).__name__}; call tm.save(result, path) "
            f"with one of these: {', '.join(RESULTS)}"
        )
    content, arrays, version = encode(result)
    document = {"format": FORMAT, "version": version, "written_by": __version__, "result": content}
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.writestr(_DOCUMENT, json.dumps(document, indent=1, allow_nan=False))
        for name, array in arrays.items():
            with archive.open(name, "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array, allow_pickle=False)
    atomic.write_bytes(path, buffer.getvalue())


def load(path: str | os.PathLike[str], shocks: ShocksLike | None = None) -> Any:
    """Read the result that `save` wrote. Nothing in it is evaluated.

    Args:
        shocks: for a result made with your own `Shocks` class, the shocks as you passed them
            then, `Free` markers included. Without them the result can be read but not drawn from.
    """
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"path is a {type(path).__name__}; pass the name of a file")
    try:
        stream = Path(path).expanduser().open("rb")
    except (OSError, ValueError) as error:
        raise InputError(f"cannot read {path}: {getattr(error, 'strerror', error)}") from error
    with stream, memory.guarded(f"loading {path}", _MORE_MEMORY):
        result = _read(stream if stream.seekable() else io.BytesIO(stream.read()), path)
    return result if shocks is None else _with_shocks(result, shocks, path)


def _read(stream: IO[bytes], path: object) -> Any:
    foreign = InputError(f"{path} is not a result saved by tumatch-jax; pass a file from tm.save")
    if not b"PK\x03\x04".startswith(stream.read(4)):
        raise foreign
    try:
        archive = zipfile.ZipFile(stream)
        # Arrays are copied once, and JSON swells.
        sizes = (m.file_size * (20 if m.filename == _DOCUMENT else 2) for m in archive.infolist())
        memory.require(sum(sizes), f"loading {path}", _MORE_MEMORY)
        has_document = _DOCUMENT in archive.namelist()
        document = json.loads(_member(archive, _DOCUMENT)) if has_document else None
    except (TooLargeError, MemoryError):
        raise
    except Exception as error:  # zipfile and zlib report damage in many ways
        raise _damaged(path, error) from error
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise foreign
    version = document.get("version")
    if isinstance(version, int) and version > VERSION:
        raise InputError(
            f"{path} is in format version {version}, written by the newer tumatch-jax "
            f"{document.get('written_by')}; this one reads up to version {VERSION}: upgrade it"
        )

    used = set()

    def read_array(name: str) -> np.ndarray:
        if name in used:  # the check of memory counted it once
            raise ValueError(f"it names the array {name} twice")
        used.add(name)
        return _array(_member(archive, name), name)

    try:
        if version not in range(1, VERSION + 1):
            raise ValueError(f"its version is {version!r}")
        result = decode(
            document["result"], read_array, sum(m.file_size for m in archive.infolist())
        )
        if not isinstance(result, tuple(RESULTS.values())):
            raise ValueError("it holds no result")
    except (TooLargeError, MemoryError):
        raise
    except Exception as error:
        raise _damaged(path, error) from error
    return result


def _member(archive: zipfile.ZipFile, name: str) -> bytes:
    """No more than it declares. Reading it to that end verifies its checksum."""
    with archive.open(name) as member:
        return member.read(archive.getinfo(name).file_size + 1)


def _array(content: bytes, name: str) -> np.ndarray:
    """NumPy makes room for the declared shape before it reads."""
    stream, npy = io.BytesIO(content), np.lib.format
    is_first = npy.read_magic(stream) == (1, 0)
    shape, _, dtype = (npy.read_array_header_1_0 if is_first else npy.read_array_header_2_0)(stream)
    if not dtype.hasobject and math.prod(shape) * max(dtype.itemsize, 1) > len(content):
        raise ValueError(f"{name} is too short for its shape {shape}")
    stream.seek(0)
    return npy.read_array(stream, allow_pickle=False)


def _damaged(path: object, error: Exception) -> InputError:
    cause = "it nests deeper than any result" if isinstance(error, RecursionError) else error
    return InputError(f"{path} is truncated or damaged ({cause}); copy it again or save it anew")


def _lacks_code(shocks: Shocks) -> bool:
    return any(isinstance(part, UnsavedShocks) for part in parts_of(shocks))


def _with_shocks(result: Any, shocks: ShocksLike, path: object) -> Any:
    """The result with the user's own distributions in place of their descriptions."""
    if isinstance(result, Curve):
        return dataclasses.replace(result, fit=_with_shocks(result.fit, shocks, path))
    settings = getattr(result, "settings", {})
    saved = result.specification if isinstance(result, Fit) else settings.get("shocks", ())
    if not any(map(_lacks_code, saved)):
        raise InputError(f"{path} uses no Shocks class of your own; leave out shocks=")
    sides = []
    for old, new in zip(saved, both_sides(shocks), strict=True):
        # A pair is taken whole, since a marker may tie a built-in side to the user's own.
        keep = isinstance(shocks, Shocks) and not _lacks_code(old)
        sides.append(old if keep else _checked(new, old, path))
    pair = both_sides(sides)
    if not isinstance(result, Fit):
        return dataclasses.replace(result, settings={**settings, "shocks": pair})
    names = tuple(parameter.name for parameter in free_parameters(pair))
    if names != result.shock_names:
        raise InputError(
            f"shocks has the free parameters [{inputs.listed(names)}], but {path} estimated "
            f"[{inputs.listed(result.shock_names)}]; pass the shocks as you did to estimate"
        )
    estimated = substitute(pair, result.shock_params)
    return dataclasses.replace(result, specification=pair, shocks=estimated)


def _checked(new: Shocks, old: Shocks, path: object) -> Shocks:
    message = f"shocks is {describe(new)}, but {path} was made with {describe(old)}"
    if [*map(family, parts_of(new))] != [*map(family, parts_of(old))]:
        raise InputError(f"{message}; pass the same class")
    # Only a warning: how a parameter prints may change with the version of NumPy or JAX.
    if len({re.sub(r" at 0x\w+", "", describe(side)) for side in (new, old)}) > 1:
        warnings.warn(message, stacklevel=4)
    return new
