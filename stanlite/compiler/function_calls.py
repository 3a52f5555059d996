"""A user's function as Python calls it: often, or on a batch."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from stanlite.compiler.callers import (
    CALLS_AS_PYTHON,
    LONGEST_FOR_PYTHON,
    Bits,
    Caller,
    Piece,
    in_batch,
    unlike_shapes,
)
from stanlite.compiler.execution import Executable, Loaded
from stanlite.compiler.fragments import lower_call
from stanlite.compiler.layout import leaf_types
from stanlite.compiler.marshal import Row, Shape, leaves_of, pack_inputs, unpack, unpacker
from stanlite.protocols import FloatArray
from stanlite.syntax import ast
from stanlite.syntax.types import VOID

MOST_KEPT = 32  # Callers of one function, each of which keeps a work space.


def magnitude(largest: int) -> int:
    """An int may count the passes of a loop that cannot be stopped, so a quick call says nothing of larger ones."""
    return (largest | 255).bit_length()


class FunctionCalls:
    """`function` is one of `functions`, which are typed and have no `~`."""

    def __init__(self, function: ast.Function, functions: Sequence[ast.Function]) -> None:
        self.function, self._functions = function, functions
        self._results = [] if function.result == VOID else [function.result]
        self._piece, self._unpack = Piece(self._load, CALLS_AS_PYTHON), unpacker(self._results)
        self._callers: dict[tuple[tuple[Shape, ...], tuple[int, ...]], Caller] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return FunctionCalls, (self.function, self._functions)

    def _load(self, native: bool) -> Loaded:
        recipe = partial(lower_call, self.function, self._functions, from_row=True)
        executable = Executable(
            recipe, native=native, kernel=native, steps=None if native else LONGEST_FOR_PYTHON
        )
        # So many zeros are a row of empty arguments.
        width = sum(1 + leaf.rank for type_ in self.function.signature.params for leaf in leaf_types(type_))
        return Loaded(executable, pack_inputs(()), width)

    def _read(self, packed: FloatArray, terms: FloatArray) -> tuple[Any, float]:
        _, prior, likelihood, jacobian = terms.tolist()
        return self._unpack(packed)[0] if self._results else None, prior + likelihood + jacobian

    def leaves(self, arguments: Sequence[Any]) -> list[Any]:
        pairs = zip(arguments, self.function.signature.params, strict=True)
        return [leaf for pair in pairs for leaf in leaves_of(*pair)]

    def caller(self, leaves: Sequence[Any], is_batch: bool = False) -> Caller:
        """For arguments like these. It gives the value, which is None if there is none, and what the target gains."""
        shapes = tuple(leaf.shape[is_batch:] for leaf in leaves)
        sizes = tuple(magnitude(int(abs(leaf).max(initial=0))) for leaf in leaves if leaf.dtype.kind == "i")
        if (caller := self._callers.get((shapes, sizes))) is None:
            if len(self._callers) >= MOST_KEPT:
                self._callers.clear()
            row = Row(self.function.signature.params, shapes)
            caller = self._callers[shapes, sizes] = Caller(self._piece, row, self._read)
        return caller

    def each(self, leaves: Sequence[Any], bits: Bits | None) -> tuple[Any, FloatArray]:
        """The same for arguments that have a leading axis, which the results have too."""
        caller = self.caller(leaves, is_batch=True)
        rows = caller.row.filled(leaves, len(leaves[0]))
        packed, terms, statuses = caller.each(rows, bits)
        for index in np.flatnonzero(statuses)[:1]:
            error = self._piece.native.failure_at(rows[index], None if bits is None else bits[index])
            raise error.at(in_batch(index))
        targets = terms[:, 1:].sum(1)
        if not self._results:
            return None, targets
        (value,) = unpack(packed, self._results)
        shapes = [leaf.shape[1:] for leaf in leaves_of(value, self.function.result)]
        sizes = packed[:, list(Row(self._results, shapes).sizes)]
        for index in np.flatnonzero((sizes != sizes[0]).any(1))[:1]:
            raise unlike_shapes(index)
        return value, targets
