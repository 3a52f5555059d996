"""Many matrices of one pattern, factored and solved in one call each."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from stanlite.numerics.sparse_cholesky import Pattern, compiled
from stanlite.protocols import FloatArray
from stanlite_runtime.sparse import cholesky, stacks
from stanlite_runtime.stopping import stoppably

_BATCH = 32


@dataclass(frozen=True, slots=True)
class Stack:
    """Factors A = L L', a row each. Vectors have the shape (factors, size) or (factors, count, size)."""

    pattern: Pattern
    rows: FloatArray

    @property
    def roots(self) -> FloatArray:
        """Each factor's diagonal."""
        return self.rows[:, self.pattern._diagonal]

    def solve(self, vectors: FloatArray) -> FloatArray:
        return self._solved(vectors, forward=True, backward=True)

    def colour(self, normals: FloatArray) -> FloatArray:
        """inverse(L') z, which has precision A."""
        return self._solved(normals, forward=False, backward=True)

    def whiten_gradients(self, gradients: FloatArray) -> FloatArray:
        """The transpose of `colour`."""
        return self._solved(gradients, forward=True, backward=False)

    def _solved(self, vectors: FloatArray, forward: bool, backward: bool) -> FloatArray:
        given, pattern = np.ascontiguousarray(vectors, dtype=float), self.pattern
        factors = np.ascontiguousarray(self.rows)
        if given.ndim not in (2, 3) or (len(given), given.shape[-1]) != (len(factors), pattern.size):
            raise ValueError(f"vectors of shape {given.shape} do not fit {len(factors)} factors")
        solved, count = np.empty_like(given), given.shape[1] if given.ndim == 3 else 1
        batch = 1 if count < 4 else min(count, _BATCH)
        work = np.empty(pattern.size * batch), np.empty(pattern._tallest * batch)
        solve, layout = compiled(stacks.solve_each), (*pattern._supernodes, pattern._place, len(factors))
        rest = given, solved, count, forward, backward, batch, *work
        stoppably(  # The closure keeps the factors alive.
            lambda watch: solve(*layout, factors.ctypes.data, *rest, watch), count * factors.size
        )
        return solved


def factor_each(pattern: Pattern, values: FloatArray) -> tuple[Stack, NDArray[np.bool_]]:
    """The Cholesky factors of a row of `values` for each matrix, and which are positive definite. The others
    are NaN.
    """
    values = np.ascontiguousarray(values, dtype=float)
    if values.shape[1:] != pattern._slots.shape:
        raise ValueError(f"values of shape {values.shape} were given for {pattern._slots.size} entries")
    count, *_, block = pattern._supernodes
    factors, failed = np.empty((len(values), block[-1])), np.empty(len(values), np.int64)
    work = np.empty(pattern._tallest * cholesky.BLOCK), np.empty(3 * count + pattern.size, np.int64)
    layout = *pattern._supernodes, pattern._owner, values.shape[1], pattern._slots, len(values)
    factorise = compiled(stacks.factorise_each)
    stoppably(  # The closure keeps the values and the factors alive.
        lambda watch: factorise(*layout, values.ctypes.data, factors.ctypes.data, failed, *work, watch),
        len(values) * pattern.multiplications,
    )
    factors[failed >= 0] = np.nan
    return Stack(pattern, factors), failed < 0
