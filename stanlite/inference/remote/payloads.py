"""Pickles in which each density and each large array is only a digest, so that a worker needs it just once.

They pass only between a caller and its own workers.
"""

import hashlib
import io
import pickle
import threading
from collections import OrderedDict
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

_LARGE_BYTES = 2**15
_MOST_KEPT, _MOST_KEPT_BYTES = 512, 2**29  # By a worker, besides what its latest task needs.


class Payload(NamedTuple):
    content: bytes
    needs: frozenset[str]  # The digests of all its parts, and of theirs.


def dumps(value: object, name_of: Callable[[Any], str | None]) -> bytes:
    class Pickler(pickle.Pickler):
        def persistent_id(self, part: Any) -> str | None:
            return name_of(part)

    file = io.BytesIO()
    Pickler(file, pickle.HIGHEST_PROTOCOL).dump(value)
    return file.getvalue()


def loads(content: bytes, part_named: Callable[[str], Any]) -> Any:
    class Unpickler(pickle.Unpickler):
        def persistent_load(self, digest: str) -> Any:
            return part_named(digest)

    return Unpickler(io.BytesIO(content)).load()


def digest_of(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


class Packer:
    """The caller's side. `blobs` holds the pickle of each part, and `parts` the part itself."""

    def __init__(self) -> None:
        self.blobs: dict[str, bytes] = {}
        self.parts: dict[str, Any] = {}
        self._densities: dict[int, tuple[Any, str, frozenset[str]]] = {}

    def pack(self, value: object, *, is_constant: bool) -> Payload:
        """Only a constant shares its arrays, since tasks on one worker get the very same ones."""
        return self._pack(value, is_constant, whole=None)

    def _pack(self, value: object, is_constant: bool, whole: object) -> Payload:
        needs: set[str] = set()

        def name_of(part: Any) -> str | None:
            is_large = is_constant and type(part) is np.ndarray and part.nbytes >= _LARGE_BYTES
            if not (is_large or hasattr(type(part), "coordinate_names")) or part is whole:
                return None
            _, digest, inner = self._densities.get(id(part)) or self._add(part)
            needs.update(inner, [digest])
            return digest

        content = dumps(value, name_of)
        return Payload(content, frozenset(needs))

    def _add(self, part: Any) -> tuple[Any, str, frozenset[str]]:
        content, needs = self._pack(part, True, whole=part)
        digest = digest_of(content)
        self.blobs.setdefault(digest, content)
        self.parts[digest] = part
        if not isinstance(part, np.ndarray):
            self._densities[id(part)] = part, digest, needs
        return part, digest, needs


class _Packed(NamedTuple):
    content: bytes


class Store:
    """A worker's side: the parts that it was sent, with the code that they have compiled."""

    def __init__(self) -> None:
        self._parts: OrderedDict[str, Any] = OrderedDict()
        self._sizes: dict[str, int] = {}
        self._lock = threading.RLock()

    def add(self, blobs: Mapping[str, bytes]) -> None:
        with self._lock:
            for digest, content in blobs.items():
                self._parts.setdefault(digest, _Packed(content))
                self._sizes[digest] = len(content)

    def take(self, needs: frozenset[str], fetch: Callable[[str], bytes | None]) -> dict[str, Any] | set[str]:
        """The parts by digest, or the digests of those that are neither here nor to be fetched."""
        with self._lock:
            self.add({digest: blob for digest in needs - self._parts.keys() if (blob := fetch(digest))})
            if missing := set(needs - self._parts.keys()):
                return missing
            parts = {digest: self._opened(digest) for digest in needs}
            while len(self._parts) > len(needs) and (
                len(self._parts) > _MOST_KEPT or sum(self._sizes.values()) > _MOST_KEPT_BYTES
            ):
                del self._sizes[self._parts.popitem(last=False)[0]]
            return parts

    def _opened(self, digest: str) -> Any:
        self._parts.move_to_end(digest)
        if isinstance(packed := self._parts[digest], _Packed):
            self._parts[digest] = loads(packed.content, self._opened)
        return self._parts[digest]
