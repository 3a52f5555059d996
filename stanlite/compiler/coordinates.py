"""Where each parameter lies among the unconstrained coordinates."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from math import prod

import numpy as np
from numpy.typing import NDArray

from stanlite.compiler.layout import leaf_types
from stanlite.compiler.lowering.constraints import declared_leaves, free_type
from stanlite.syntax import ast
from stanlite.syntax.types import Type


@dataclass(frozen=True, slots=True)
class Coordinates:
    """The free values of one leaf of a parameter."""

    parameter: str
    name: str
    type: Type
    is_structured: bool
    offset: int
    shape: tuple[int, ...]
    strides: tuple[int, ...]

    @property
    def count(self) -> int:
        return prod(self.shape)

    @property
    def positions(self) -> NDArray[np.int64]:
        steps = zip(np.indices(self.shape, sparse=True), self.strides, strict=True)
        return np.asarray(self.offset + sum(index * stride for index, stride in steps), np.int64)

    def labels(self) -> Iterator[tuple[int, str]]:
        # A structured type's coordinates are not its elements.
        name = f"{self.name}.free" if self.is_structured else self.name
        for index, position in np.ndenumerate(self.positions):
            yield int(position), f"{name}[{','.join(str(i + 1) for i in index)}]" if index else name


def read_layout(parameters: Sequence[ast.Declare], numbers: Iterator[int]) -> list[Coordinates]:
    """`numbers` are the outputs of `blocks.parameter_layout`."""
    layout = []
    for stmt in parameters:
        leaves = zip(
            declared_leaves(stmt.declared, stmt.name), leaf_types(stmt.declared.unsized), strict=True
        )
        for (name, declared), type_ in leaves:
            offset, rank = islice(numbers, 2)
            shape, strides = tuple(islice(numbers, rank)), tuple(islice(numbers, rank))
            free = free_type(declared, type_)
            layout.append(Coordinates(stmt.name, name, free, declared.is_structured, offset, shape, strides))
    return layout
