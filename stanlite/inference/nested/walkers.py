"""Moves many points by slice sampling. `stanlite_runtime.slices` has the moves."""

import math
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stanlite.numerics.logs import forgiving_terms
from stanlite.numerics.proposals.reference import Reference
from stanlite.protocols import POSTERIOR, Density, FloatArray
from stanlite_runtime import slices
from stanlite_runtime.stopping import stop_flag, stoppably


@cache
def load_moves() -> Callable[..., Any]:
    from stanlite_runtime.jit.native import compile_routine

    return compile_routine(slices.move_walkers)


class Walkers:
    """Samples one of `slices.PRIOR`, `REFERENCE` and `POSTERIOR`, on one thread at a time.

    A point at which the program fails is outside, since far out a failure says nothing of the posterior.
    """

    def __init__(
        self, density: Density, base: int, random: np.random.Generator, reference: Reference | None = None
    ) -> None:
        self._density, self._base, self._reference = density, base, reference
        self._kernel = kernel = density.kernel(gradient=False)
        self._ints, self._reals = np.zeros(slices.INTS, np.int64), np.ones(slices.VECTORS + 4 * density.dim)
        self._ints[slices.KERNEL : slices.EVALUATIONS] = kernel.address, kernel.context, density.dim, base
        self._ints[slices.GENERATOR :] = random.integers(1, 2**63, 4)
        self._reals[: slices.TERMS] = POSTERIOR
        if reference is not None:
            self._reals[slices.VECTORS + 2 * density.dim :] = np.concatenate(reference)

    @property
    def evaluations(self) -> int:
        return int(self._ints[slices.EVALUATIONS])

    def at(self, points: FloatArray) -> FloatArray:
        """A row for each point: itself, its base and its level."""
        total, prior, likelihood, jacobian = forgiving_terms(self._density, points)[0].T
        if self._base == slices.POSTERIOR:
            return np.column_stack([points, total, np.zeros(len(points))])
        base = prior + jacobian if self._reference is None else self._reference.log_shape(points)
        level = likelihood if self._reference is None else total - base
        return np.column_stack([points, base, np.where(np.isfinite(total), level, -np.inf)])

    def moved(self, rows: FloatArray, guides: FloatArray, moves: int, floor: float = -math.inf) -> FloatArray:
        """Each row after so many `moves` along differences of the `guides`, at levels above `floor`."""
        rows, guides = np.array(rows, order="C"), np.ascontiguousarray(guides)

        def run(stop: NDArray[np.int64]) -> FloatArray:
            self._ints[:2] = stop
            if hasattr(self._kernel, "watch"):
                self._kernel.watch(stop_flag())
            load_moves()(
                self._ints, self._reals, rows.ctypes.data, len(rows), guides, len(guides), moves, floor
            )
            return rows

        return stoppably(run, math.inf)
