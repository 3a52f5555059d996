"""Moves values between NumPy and the memory of generated code.

In Python a Stan value is a number or an array with an axis for each index. A tuple is a Python tuple, and an
array of tuples is a tuple of arrays.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stanlite.compiler.layout import leaf_types, member_types, storage_order
from stanlite.protocols import FloatArray
from stanlite.syntax.types import Type

Shape = tuple[int, ...]


@dataclass(frozen=True, slots=True)
class Inputs:
    """Each memory starts with a header. For each leaf in turn, that of `reals` has a real scalar; that of
    `ints` has an int scalar, or a container's offset and then its sizes."""

    reals: FloatArray
    ints: NDArray[np.int64]

    @property
    def size(self) -> int:
        return self.reals.size + self.ints.size


def leaves_of(value: Any, type_: Type) -> Iterator[Any]:
    if type_.is_complex:
        yield from (np.real(value), np.imag(value))
    elif type_.members:
        for member, member_type in zip(value, member_types(type_), strict=True):
            yield from leaves_of(member, member_type)
    else:
        yield value


def pack_inputs(values: Iterable[tuple[Any, Type]]) -> Inputs:
    leaves = [
        pair
        for value, type_ in values
        for pair in zip(leaves_of(value, type_), leaf_types(type_), strict=True)
    ]
    reals = [leaf for leaf, type_ in leaves if not type_.rank and not type_.is_int]
    # One spare word keeps both memories from being empty, so that no work space lies at offset zero.
    ends = [len(reals) + 1, sum(1 + type_.rank for _, type_ in leaves if type_.rank or type_.is_int) + 1]
    ints, containers = [], []
    for leaf, type_ in leaves:
        if type_.rank:
            ints += [ends[type_.is_int], *np.shape(leaf)]
            containers.append((np.transpose(leaf, storage_order(type_)), type_.is_int, ends[type_.is_int]))
            ends[type_.is_int] += np.size(leaf)
        elif type_.is_int:
            ints.append(leaf)
    inputs = Inputs(np.zeros(ends[0]), np.zeros(ends[1], np.int64))
    inputs.reals[: len(reals)], inputs.ints[: len(ints)] = reals, ints
    for array, is_int, start in containers:
        (inputs.ints if is_int else inputs.reals)[start : start + array.size].reshape(array.shape)[...] = (
            array
        )
    return inputs


class Row:
    """Where values of fixed shapes lie among reals that are laid out as by `packing.pack`."""

    def __init__(self, types: Iterable[Type], shapes: Iterable[Shape]) -> None:
        """`shapes` has that of each leaf."""
        self._leaves: list[tuple[int, Shape, tuple[int, ...]]] = []
        self.sizes: dict[int, int] = {}  # By their places.
        self.width = 0
        for type_, shape in zip((leaf for each in types for leaf in leaf_types(each)), shapes, strict=True):
            self._leaves.append((self.width + len(shape), shape, storage_order(type_)))
            self.sizes.update(enumerate(shape, self.width))
            self.width += len(shape) + math.prod(shape)

    @classmethod
    def bare(cls, width: int) -> "Row":
        """One vector with no size before it, as a density's point is."""
        row = cls((), ())
        row._leaves, row.width = [(0, (width,), (0,))], width
        return row

    def blank(self, *count: int) -> FloatArray:
        """A row that has only its sizes, or `count` of them."""
        rows = np.zeros((*count, self.width))
        for place, size in self.sizes.items():
            rows[..., place] = size
        return rows

    def views(self, rows: NDArray[Any]) -> list[NDArray[Any]]:
        """Of each leaf, in one row or in several."""
        return [_view(rows, *leaf) for leaf in self._leaves]

    def filled(self, leaves: Iterable[Any], *count: int) -> FloatArray:
        rows = self.blank(*count)
        for view, leaf in zip(self.views(rows), leaves, strict=True):
            view[()] = leaf
        return rows


def _view(rows: NDArray[Any], start: int, shape: Sequence[int], order: Sequence[int]) -> NDArray[Any]:
    batch = rows.shape[:-1]
    array = rows[..., start : start + math.prod(shape)].reshape((*batch, *(shape[axis] for axis in order)))
    return array if len(order) < 2 or order[-1] > order[-2] else array.swapaxes(-1, -2)


def unpack(packed: FloatArray, types: Sequence[Type]) -> list[Any]:
    """The values that `packing.pack` wrote. Rows of `packed`, if it has two axes, become a leading axis."""
    first = packed[0] if packed.ndim > 1 else packed
    position = 0

    def take(type_: Type) -> Any:
        nonlocal position
        if members := member_types(type_):
            parts = tuple(map(take, members))
            return _complex(*parts) if type_.is_complex else parts
        start = position + type_.rank
        shape = [int(size) for size in first[position:start]]
        position = start + math.prod(shape)
        array = _view(packed, start, shape, storage_order(type_))
        array = array.astype(np.int64 if type_.is_int else np.float64, order="C")
        return array if array.ndim else array.item()

    return [take(type_) for type_ in types]


def unpacker(types: Sequence[Type]) -> Callable[[FloatArray], list[Any]]:
    """`unpack` for one row of these types, for a caller that has many to unpack."""
    if any(map(member_types, types)):
        return lambda packed: unpack(packed, types)
    kinds = [(type_.rank, type_.is_int, type_.matrix_rank == 2) for type_ in types]

    def unpack_row(packed: FloatArray) -> list[Any]:
        values: list[Any] = []
        item, end = packed.item, 0
        for rank, is_int, is_by_column in kinds:
            start = end + rank
            if not rank:
                values.append(int(item(end)) if is_int else item(end))
                end += 1
                continue
            if rank == 1:
                end = start + int(item(end))
                array = packed[start:end]
            else:
                shape = list(map(int, packed[end:start].tolist()))
                end = start + math.prod(shape)
                if is_by_column:
                    array = packed[start:end].reshape(*shape[:-2], shape[-1], shape[-2]).swapaxes(-1, -2)
                else:
                    array = packed[start:end].reshape(shape)
            values.append(array.astype(np.int64, order="C") if is_int else array.copy())
        return values

    return unpack_row


def _complex(real: Any, imaginary: Any) -> Any:
    result = np.empty(np.shape(real), np.complex128)
    result.real, result.imag = real, imaginary
    return result if result.ndim else result.item()
