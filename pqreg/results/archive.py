"""The file of a saved result: a zip archive of one JSON document and NumPy arrays."""

from __future__ import annotations

import json
import math
import os
import shutil
import tokenize
import uuid
import zipfile
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import IO, Any, TypeAlias

import numpy as np

from pqreg.errors import DataError, UsageError
from pqreg.runtime.memory import check_memory

FilePath: TypeAlias = str | os.PathLike[str]

_DOCUMENT = "result.json"
#: What the readers of zip, JSON and .npy raise on damaged input.
_DAMAGE = (
    zipfile.BadZipFile,
    zlib.error,
    tokenize.TokenError,
    SyntaxError,
    EOFError,
    KeyError,
    OSError,
    RuntimeError,
    TypeError,
    ValueError,
)


def _as_path(path: FilePath) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise UsageError(f"path must be the name of a file, not {type(path).__name__}.")
    return Path(path).expanduser()


def write_archive(state: dict[str, Any], path: FilePath) -> None:
    """Write beside the target and then rename, so that it is never left half written."""
    target = _as_path(path).resolve()
    if target.exists() and not target.is_file():
        raise DataError(f"Cannot save to {os.fspath(path)!r}: it exists, and is not a file.")
    draft = target.with_name(f".{uuid.uuid4().hex}.part")
    try:
        with open(draft, "xb") as file:
            if target.exists():
                shutil.copymode(target, draft)
            _write(state, file)
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, target)
    except OSError as error:
        if error.filename is not None:
            error.filename = os.fspath(path)
        raise
    finally:
        if draft.exists():
            draft.unlink()


def _write(state: dict[str, Any], file: IO[bytes]) -> None:
    shapes = [_describe(array) for array in state["arrays"]]
    document = json.dumps({**state, "arrays": len(shapes), "shapes": shapes}, allow_nan=False)
    with zipfile.ZipFile(file, "w") as archive:
        archive.writestr(zipfile.ZipInfo(_DOCUMENT), document, zipfile.ZIP_DEFLATED)
        for number, array in enumerate(state["arrays"]):
            with archive.open(f"{number}.npy", "w", force_zip64=array.nbytes > 2**30) as member:
                np.lib.format.write_array(member, array, allow_pickle=False)


def read_archive(path: FilePath, check: Callable[[Any], None]) -> dict[str, Any]:
    """Read a state, calling `check` on its document before any array is read."""
    with open(_as_path(path), "rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                # Parsed JSON takes some ten times the room of its text.
                size = sum(member.file_size for member in archive.infolist())
                check_memory(size + 9 * archive.getinfo(_DOCUMENT).file_size, "The saved result")
                state = json.loads(archive.read(_DOCUMENT))
                check(state)
                arrays = [_array(archive, k) for k in range(state["arrays"])]
                # Format 1 lists no shapes.
                if (shapes := state.get("shapes")) and shapes != list(map(_describe, arrays)):
                    raise ValueError("An array does not have the shape that it was saved with.")
                return {**state, "arrays": arrays}
        except DataError:
            raise
        except _DAMAGE as error:
            file.seek(0)
            start = file.read(2)
            problem = "is not a result saved by pqreg"
            if b"PK".startswith(start):
                problem = "is truncated or damaged, or " + problem
            elif start[0] == 0x80:
                problem = "looks like a pickle: read it with pickle.load, if you trust it"
            raise DataError(f"The file {os.fspath(path)!r} {problem}.") from error


def _describe(array: np.ndarray) -> list[Any]:
    return [array.dtype.kind, *array.shape]


def _array(archive: zipfile.ZipFile, number: int) -> np.ndarray:
    entry = archive.getinfo(f"{number}.npy")
    with archive.open(entry) as member:
        # NumPy allocates whatever the header claims before it reads anything.
        is_first_version = np.lib.format.read_magic(member) == (1, 0)
        shape, _, dtype = (
            np.lib.format.read_array_header_1_0(member)
            if is_first_version
            else np.lib.format.read_array_header_2_0(member)
        )
        if math.prod(shape) * dtype.itemsize != entry.file_size - member.tell():
            raise ValueError("An array is not as long as its header says.")
        member.seek(0)
        array = np.lib.format.read_array(member, allow_pickle=False)
        member.read()  # The checksum is compared only at the member's end.
        return array
