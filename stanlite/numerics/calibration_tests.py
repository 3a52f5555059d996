"""Exact tests of calibration: that ranks are uniform, and that events happen as often as their probabilities say."""

import numpy as np
from scipy import special

from stanlite.protocols import FloatArray


class Uniformity:
    """The test of Säilynoja, Bürkner and Vehtari (2022), for `count` ranks from 0 to `most`.

    Its statistic is the least two-sided binomial tail of the ranks' empirical CDF, over all its steps.
    """

    def __init__(self, count: int, most: int) -> None:
        self._count, self._most = count, most
        below, shares = np.arange(count + 1), np.arange(1, most + 1)[:, None] / (most + 1)
        self._tails = 2 * np.minimum(
            special.bdtr(below, count, shares), special.bdtrc(below - 1, count, shares)
        )

    def counts(self, ranks: FloatArray) -> np.ndarray:
        """How many are at most 0, at most 1, and so on below `most`."""
        return np.cumsum(np.bincount(ranks.astype(int), minlength=self._most + 1))[:-1]

    def p_value(self, ranks: FloatArray) -> float:
        return self._chance(float(self._tails[np.arange(self._most), self.counts(ranks)].min()))

    def band(self, level: float) -> tuple[np.ndarray, np.ndarray]:
        """The least and greatest `counts` that the test passes at this level."""
        low, high = np.log(level / self._most), np.log(level)
        for _ in range(20):
            middle = (low + high) / 2
            low, high = (low, middle) if self._chance(np.exp(middle)) > level else (middle, high)
        is_inside = self._tails > np.exp(low)
        return is_inside.argmax(1), self._count - is_inside[:, ::-1].argmax(1)

    def _chance(self, tail: float) -> float:
        """That some step has a tail so small. The counts are independent Poisson ones, given their total."""
        if tail * self._most < 1e-9:
            return tail * self._most
        count, rate = self._count, self._count / (self._most + 1)
        added = np.arange(min(count, int(rate + 12 * rate**0.5 + 30)) + 1)
        step, held = np.exp(added * np.log(rate) - rate - special.gammaln(added + 1)), np.ones(1)
        for tails in self._tails:
            held = np.convolve(held, step)[: count + 1]
            held = np.where(tails[: len(held)] > tail * (1 + 1e-9), held, 0.0)
        held = np.pad(np.convolve(held, step), (0, count))
        whole = np.exp(count * np.log(count) - count - special.gammaln(count + 1))
        return float(np.clip(1 - held[count] / whole, 0, 1))


def frequency_p_value(chances: FloatArray, happened: int) -> float:
    """Twice the smaller tail, at `happened`, of the number of independent events with these chances."""
    masses = np.ones(1)
    for chance in chances:
        masses = np.convolve(masses, [1 - chance, chance])
    return float(min(2 * masses[: happened + 1].sum(), 2 * masses[happened:].sum(), 1.0))
