"""The container of a saved result: a zip of one JSON document and the arrays that it names."""

import io
import json
import math
import zipfile
import zlib
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy

from stanlite.errors import UsageError

Builders = Mapping[str, Callable[..., Any]]

DOCUMENT = "stanlite.json"
_KINDS = "biufc"  # Only numbers. An array of objects would be a pickle.
_HEADERS = {(1, 0): npy.read_array_header_1_0, (2, 0): npy.read_array_header_2_0}
_LARGEST_DOCUMENT = 2**28
# What `zipfile` raises for a bad sum, a cut file, a password, an unknown method or an impossible offset.
_ZIP_FAULTS = (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError, OSError, ValueError, OverflowError)


class Damaged(Exception):
    """The file is not as any release wrote it. The message says how."""


class Writer:
    def __init__(self) -> None:
        self._arrays: dict[str, np.ndarray] = {}

    def add(self, values: object) -> str:
        """Gives the name by which the document refers to the array."""
        array = np.asarray(values)
        if array.dtype.kind not in _KINDS:
            raise UsageError(f"only numbers can be saved, and this result has values of type {array.dtype}")
        self._arrays[name := f"arrays/{len(self._arrays)}.npy"] = array
        return name

    def write(self, document: Mapping[str, Any], file: IO[bytes]) -> None:
        with zipfile.ZipFile(file, "w") as archive:
            text = json.dumps(document, indent=1, allow_nan=False)
            archive.writestr(_entry(DOCUMENT), text, zipfile.ZIP_DEFLATED)
            for name, array in self._arrays.items():  # Draws hardly compress.
                with archive.open(_entry(name), "w", force_zip64=array.nbytes > 2**30) as member:
                    npy.write_array(member, array, allow_pickle=False)


def _entry(name: str) -> zipfile.ZipInfo:
    """With no date, so that one result always gives the same bytes."""
    entry = zipfile.ZipInfo(name)
    entry.external_attr = 0o644 << 16
    return entry


class Reader:
    """`builders` make a value from each named record's fields."""

    def __init__(self, file: IO[bytes], builders: Builders) -> None:
        self.builders = builders
        with _as_damage():
            self._archive = zipfile.ZipFile(file)

    def document(self) -> Any:
        """None if there is none, as in any other zip file."""
        if DOCUMENT not in self._archive.namelist():
            return None
        if self._archive.getinfo(DOCUMENT).file_size > _LARGEST_DOCUMENT:
            raise Damaged(f"{DOCUMENT} is far too large")
        with _as_damage():
            return json.loads(self._archive.read(DOCUMENT))

    def array(self, name: str) -> np.ndarray:
        try:
            with _as_damage():
                content = self._archive.read(name)  # Whole, so that its checksum is tested.
        except KeyError:
            raise Damaged(f"the array {name} is missing") from None
        stream = io.BytesIO(content)
        try:
            shape, by_column, dtype = _HEADERS[npy.read_magic(stream)](stream)
        except Exception:  # NumPy's parser has no one kind of complaint.
            raise Damaged(f"{name} is not a NumPy array") from None
        if dtype.kind not in _KINDS:
            raise Damaged(f"{name} does not hold plain numbers, and nothing is ever unpickled")
        if min(shape, default=0) < 0 or math.prod(shape) * dtype.itemsize != len(content) - stream.tell():
            raise Damaged(f"{name} does not have the size that it declares")
        with _as_damage():
            array = np.frombuffer(content, dtype, offset=stream.tell()).reshape(
                shape, order="F" if by_column else "C"
            )
        return array.astype(dtype.newbyteorder("="), order="C")


@contextmanager
def _as_damage() -> Iterator[None]:
    try:
        yield
    except _ZIP_FAULTS as fault:
        cut = "it is cut short" if "not a zip" in str(fault) else None
        raise Damaged(cut or str(fault) or "it ends too soon") from None
