"""The Helmert basis: n orthonormal vectors of length n + 1 that each sum to zero."""

from stanlite_runtime.primitives import sqrt
from stanlite_runtime.subset import Ints, Reals, routine


@routine
def helmert_forward(R: Reals, I: Ints, y: int, n: int, z: int, scratch: int) -> int:
    """The combination of the basis with weights y."""
    total = 0.0
    for i in range(n, 0, -1):
        weight = R[y + i - 1] / sqrt(i * (i + 1.0))
        R[z + i] = total - i * weight
        total += weight
    R[z] = total
    return 0


@routine
def helmert_reverse(R: Reals, I: Ints, G: Reals, y: int, n: int, z: int, scratch: int, active: int) -> None:
    total = 0.0
    for i in range(1, n + 1):
        total += G[z + i - 1]
        G[y + i - 1] += (total - i * G[z + i]) / sqrt(i * (i + 1.0))
