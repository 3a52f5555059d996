"""A model as nested samplers take it: a log likelihood on the unit cube, whose mean is the model's integral."""

import math
import warnings
from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import special, stats

import stanlite

_REACH = 8.3  # In normal scores: a double cannot be nearer to 1.
_SCORES, _STEP = np.linspace(-_REACH, _REACH, 8001, retstep=True)
_NEGLIGIBLE = 45.0  # A fall in log mass.
_FARTHEST = 1e30

LogDensity = Callable[[np.ndarray], np.ndarray]


class UnitCube:
    """Maps each side of the cube to an unconstrained coordinate, by a table of quantiles at equal normal scores.

    If the prior `is_product` of laws of single coordinates, the quantiles are its own, as a user would write them.
    Otherwise they are those of each coordinate's marginal prior, fitted to draws. Whatever of the target they leave
    out is in `log_likelihood`, so the integral is exact in both cases. The prior must be proper.
    """

    def __init__(self, model: stanlite.Model) -> None:
        self._model, self.dim = model, model.dim
        prior = model.temper(0.0)
        log_prior = partial(prior.log_density, on_reject="-inf")
        laws = [partial(_along, log_prior, self.dim, j) for j in range(self.dim)]
        self._tabulate([_quantiles(law) for law in laws])
        points, _ = self.transform(np.random.default_rng(0).random((100, self.dim)))
        with np.errstate(invalid="ignore"):
            dependence = log_prior(points) - sum(law(x) for law, x in zip(laws, points.T, strict=True))
            self.is_product = bool(np.ptp(dependence) < 1e-6)
        if not self.is_product:
            self._tabulate(_marginal_quantiles(prior))

    def transform(self, cube: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The unconstrained coordinates of a point of the cube, or of each row, and the map's log Jacobian."""
        scores = special.ndtri(cube).clip(-_REACH, _REACH - _STEP)
        within, cells = np.modf((scores + _REACH) / _STEP)
        cells = cells.astype(int) + self._offsets
        log_jacobians = (self._log_slopes[cells] + 0.5 * scores * scores).sum(axis=-1)
        return self._starts[cells] + within * self._rises[cells], log_jacobians

    def log_likelihood(self, cube: np.ndarray) -> np.ndarray:
        """At a point of the cube, or at each row."""
        points, log_jacobians = self.transform(cube)
        return np.fmax(self._model.log_density(points, on_reject="-inf") + log_jacobians, -np.inf)

    def _tabulate(self, quantiles: list[np.ndarray]) -> None:
        table = np.array(quantiles)
        self._starts, self._rises = table[:, :-1].ravel(), np.diff(table).ravel()
        self._offsets = np.arange(self.dim) * (len(_SCORES) - 1)
        with np.errstate(divide="ignore"):
            self._log_slopes = np.log(self._rises * (math.sqrt(math.tau) / _STEP))


def _along(log_density: LogDensity, dim: int, coordinate: int, values: np.ndarray) -> np.ndarray:
    """The log density along one coordinate, with the others at zero."""
    points = np.zeros((len(values), dim))
    points[:, coordinate] = values
    return np.fmax(log_density(points), -np.inf)


def _quantiles(log_density: LogDensity) -> np.ndarray:
    """Those of a scalar law at `_SCORES`. Each pass integrates it on the quantiles of the pass before."""
    ends = [_end_of_mass(log_density, side) for side in (-1.0, 1.0)]
    quantiles = coarse = np.sinh(np.linspace(*np.arcsinh(ends), 1000))
    for _ in range(4):
        grid = np.union1d(coarse, quantiles)
        if not np.isfinite(heights := log_density(grid)).any():
            return _SCORES
        heights = np.exp(heights - heights.max())
        masses = np.diff(grid) * (heights[1:] + heights[:-1])
        masses /= masses.sum()
        below, above = np.cumsum(masses)[:-1], np.cumsum(masses[::-1])[::-1][1:]
        scores = np.where(below < above, special.ndtri(below), -special.ndtri(above))
        quantiles = np.interp(_SCORES, scores.clip(-2 * _REACH, 2 * _REACH), grid[1:-1])
    return quantiles


def _end_of_mass(log_density: LogDensity, end: float) -> float:
    """A multiple of `end` beyond which the law has next to no mass."""
    most = log_density(np.zeros(1))[0]
    while abs(end) < _FARTHEST:
        log_mass = log_density(np.array([end]))[0] + math.log(abs(end))
        if log_mass < most - _NEGLIGIBLE:
            break
        most, end = max(most, log_mass), 1.3 * end
    return end


def _marginal_quantiles(prior: stanlite.Model) -> list[np.ndarray]:
    """Those of Johnson's unbounded law, which has a skew and a tail weight, fitted to each coordinate's draws."""
    with warnings.catch_warnings(action="ignore"):
        draws = np.concatenate(prior.sample(seed=1, parallel_chains=1).unconstrained_draws)
        laws = [stats.johnsonsu.fit(x, 0, 2, loc=np.median(x), scale=stats.iqr(x)) for x in draws.T]
    return [centre + scale * np.sinh((_SCORES - skew) / tail) for skew, tail, centre, scale in laws]
