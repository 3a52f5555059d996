"""Dense precisions from two gradients each.

In a linear mixed model the field's precision is a sum of a few fixed matrices, whose weights alone depend on θ.
Then a few whole precisions span all the others, and its product with a random vector places a new one among them.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import linalg

from stanlite.protocols import FloatArray

MOST_MATRICES = 16
_MISFIT = 1e-9


@dataclass(frozen=True, slots=True)
class Span:
    """Orthonormal `responses` to the probes, with the `entries` of the precision that would give each."""

    responses: FloatArray
    entries: FloatArray

    def place(self, responses: FloatArray) -> tuple[FloatArray, NDArray[np.bool_]]:
        """For each row, the entries and whether they explain it."""
        weights = responses @ self.responses.T
        misfits = np.linalg.norm(responses - weights @ self.responses, axis=1)
        return weights @ self.entries, misfits < _MISFIT * np.linalg.norm(responses, axis=1)


def find_span(
    thetas: FloatArray,
    respond: Callable[[FloatArray], FloatArray],
    entries_at: Callable[[FloatArray], FloatArray],
) -> Span | None:
    """The span of the precisions at `thetas`, or None unless a few of them span all the others."""
    responses = respond(thetas)
    if not np.isfinite(responses).all():
        return None
    lengths = np.linalg.norm(responses, axis=1, keepdims=True)
    vectors, triangle, order = linalg.qr((responses / lengths).T, mode="economic", pivoting=True)
    rank = np.count_nonzero(np.abs(triangle.diagonal()) > _MISFIT / 10)
    if rank > min(MOST_MATRICES, len(thetas) - 2):
        return None
    whole = np.concatenate([entries_at(thetas[[row]]) / lengths[row] for row in order[:rank]])
    return Span(vectors[:, :rank].T, np.linalg.solve(triangle[:rank, :rank].T, whole))
