"""Moves values between NumPy and the memory of generated code.

In Python a Stan value is a number or an array with an axis for each index. A tuple is a Python tuple, and an
array of tuples is a tuple of arrays.
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stanlite.compiler.layout import leaf_types, member_types, storage_order
from stanlite.protocols import FloatArray
from stanlite.syntax.types import Type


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


def unpack(packed: FloatArray, types: Sequence[Type]) -> list[Any]:
    """The values that `packing.pack` wrote. Rows of `packed`, if it has two axes, become a leading axis."""
    batch = packed.shape[:-1]
    first = packed[0] if batch else packed
    position = 0

    def take(type_: Type) -> Any:
        nonlocal position
        if members := member_types(type_):
            parts = tuple(map(take, members))
            return _complex(*parts) if type_.is_complex else parts
        order = storage_order(type_)
        shape = [int(first[position + axis]) for axis in order]
        start = position + len(shape)
        position = start + math.prod(shape)
        array = packed[..., start:position].reshape((*batch, *shape))
        array = array.transpose(*range(len(batch)), *(len(batch) + axis for axis in order))
        array = array.astype(np.int64 if type_.is_int else np.float64, order="C")
        return array if array.ndim else array.item()

    return [take(type_) for type_ in types]


def _complex(real: Any, imaginary: Any) -> Any:
    result = np.empty(np.shape(real), np.complex128)
    result.real, result.imag = real, imaginary
    return result if result.ndim else result.item()
