"""A triangular map that gives a standard normal the cubic terms of a density.

Among many nearly normal hyperparameters, those terms make most of the weights' variance: each is small, but they add.
"""

import numpy as np

from stanlite.protocols import FloatArray

_REACH = 4.0  # Standard deviations, beyond which the map levels off.
_MOST_SKEW, _MOST_STRETCH = 0.7, 1.5


class Bend:
    """`cubics[j, k]` is the coefficient of zⱼ² - 1 in the log density's slope along zₖ.

    A term zⱼ² zₖ lets zₖ stretch zⱼ if it comes first, and otherwise lets zⱼ² shift zₖ. A term zₖ³ skews zₖ.
    """

    def __init__(self, cubics: FloatArray) -> None:
        self._cubics, self._mixed = cubics, cubics - np.diag(cubics.diagonal())
        self._order = np.argsort(-np.square(self._mixed).sum(axis=0))
        ranks = np.argsort(self._order)
        is_earlier = ranks[:, None] < ranks
        self._shifts, self._stretches = self._mixed * is_earlier, self._mixed.T * is_earlier
        self._skews = np.clip(2 * _REACH * cubics.diagonal() / 3, -_MOST_SKEW, _MOST_SKEW)

    def slopes(self, z: FloatArray) -> FloatArray:
        """The gradient of the cubic terms at each row."""
        return np.asarray((np.square(z) - 1) @ self._cubics + 2 * z * (z @ self._mixed.T))

    def bent(self, normals: FloatArray) -> FloatArray:
        z = np.asfortranarray(normals + self._skews * (np.hypot(_REACH, normals) - np.hypot(_REACH, 1)))
        levelled, squares = np.zeros_like(z), np.zeros_like(z)
        for k in self._order:
            stretch = np.clip(levelled @ self._stretches[:, k], -_MOST_STRETCH, _MOST_STRETCH)
            z[:, k] = z[:, k] * np.exp(stretch) + squares @ self._shifts[:, k]
            levelled[:, k] = np.clip(z[:, k], -_REACH, _REACH)
            squares[:, k] = np.square(levelled[:, k]) - 1
        return z

    def straightened(self, z: FloatArray) -> tuple[FloatArray, FloatArray]:
        """The inverse, and the log Jacobian of `bent` there."""
        levelled, skews = np.clip(z, -_REACH, _REACH), self._skews
        stretches = np.clip(levelled @ self._stretches, -_MOST_STRETCH, _MOST_STRETCH)
        sums = (z - (np.square(levelled) - 1) @ self._shifts) * np.exp(-stretches) + skews * np.hypot(
            _REACH, 1
        )
        normals = (sums - skews * np.sqrt(np.square(sums) + (1 - skews**2) * _REACH**2)) / (1 - skews**2)
        slopes = 1 + skews * normals / np.sqrt(_REACH**2 + np.square(normals))
        return normals, (stretches + np.log(slopes)).sum(axis=1)
