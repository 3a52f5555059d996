"""A diagonal plus low-rank metric, fitted to draws and their gradients as in nutpie.

For a normal posterior the best metric makes each whitened gradient the negative of its whitened draw. So the
directions that a diagonal metric gets wrong, whether too wide or too narrow, are those in which their sum is large.
"""

import contextlib
from collections.abc import Callable
from functools import cache
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from stanlite.errors import InferenceError
from stanlite.protocols import FloatArray
from stanlite_runtime.jit.native import compile_routine
from stanlite_runtime.linalg.symmetric_eigen import eigen_forward

# Up to these sizes OpenBLAS starts no threads, which would fight with the chains' and might round differently.
_MOST_MULTIPLICATIONS, _LARGEST_FOR_LAPACK = 2**18, 25
_FIRST_DIRECTIONS, _MOST_DIRECTIONS = 16, 128
_DRAWS_A_DIRECTION = 3
_HARMLESS = 1.2  # A stretch that is lost among the sampler's own variation.
_NOISIEST = 1.7  # A greater stretch is not taken for noise, however many others there are.
_STIFFNESS_MARGIN = 1.6  # About the step size times the fourth root of the dimension.
_RIDGE = 1e-12
PRIORS_HINT = "give every parameter a proper prior"


class LowRankMetric(NamedTuple):
    """The inverse metric F F', where F = diag(outer) (I + U' diag(stretches - 1) U) diag(inner).

    The rows of U are the orthonormal `directions`.
    """

    outer: FloatArray
    directions: FloatArray
    stretches: FloatArray
    inner: FloatArray

    @classmethod
    def diagonal(cls, scales: FloatArray) -> Self:
        return cls(scales, np.empty((0, len(scales))), np.empty(0), np.ones(len(scales)))

    @property
    def work(self) -> float:
        """What the low-rank part adds to a leapfrog step, in the units of `fit_low_rank`."""
        return len(self.stretches) * _work_of_a_direction(len(self.outer))


class Fitted(NamedTuple):
    """A metric, and what it leaves undone.

    `mismatch` is each whitened coordinate's standard deviation times that of its gradient. It is 1 for independent
    normals. In a funnel it is the scale's marginal spread over its conditional one.
    """

    metric: LowRankMetric
    mismatch: FloatArray


def unbounded_draws() -> InferenceError:
    return InferenceError("the draws grew without bound, so the posterior is improper", hint=PRIORS_HINT)


def fit_low_rank(points: FloatArray, gradients: FloatArray, work: float, haste: FloatArray) -> Fitted:
    """The metric, of the rank that makes a trajectory cheapest.

    `work` is that of a leapfrog step under a diagonal metric, counted in nominal nanoseconds. `haste` is how much
    faster than the usual coordinate each should move, if the step size can bear it.
    """
    count, dim = points.shape
    with np.errstate(all="ignore"):
        x, g = points - points.sum(axis=0) / count, gradients - gradients.sum(axis=0) / count
        if not np.isfinite(widths := _spreads(x)).all():
            raise unbounded_draws()
        variances, plain = widths / _spreads(g), widths**2 + 5e-3 / count
        # Where the slope hardly changes, as in an exponential tail, the ratio says nothing of the scale.
        scales = np.sqrt(np.where(variances > 0, np.minimum(variances, 100 * plain), plain))
        x /= scales
        g *= scales
        directions, stretches = _low_rank_part(x, g, work)
        if len(stretches):
            x += _product(_product(x, directions.T) * (1 / stretches - 1), directions)
            g += _product(_product(g, directions.T) * (stretches - 1), directions)
        widths, slopes = _spreads(x), _spreads(g)
        mismatch = np.fmax(widths * slopes, 1.0)
        # In many dimensions the step is short anyway, so a few slow coordinates can have their whole spread.
        wanted = widths / np.sort(widths)[(dim - 1) * 9 // 10] * haste
        inner = np.fmax(np.minimum(wanted, dim**0.25 / (_STIFFNESS_MARGIN * slopes)), 1.0)
    return Fitted(LowRankMetric(scales, directions, stretches, inner), mismatch)


def _spreads(centred: FloatArray) -> FloatArray:
    return np.asarray(np.sqrt(np.einsum("ij,ij->j", centred, centred) / (len(centred) - 1)))


def _low_rank_part(x: FloatArray, g: FloatArray, work: float) -> tuple[FloatArray, FloatArray]:
    count, dim = x.shape
    most, size = min((count - 1) // _DRAWS_A_DIRECTION, _MOST_DIRECTIONS), _FIRST_DIRECTIONS
    with contextlib.suppress(np.linalg.LinAlgError):
        while min(dim, most) >= 2:
            if dim <= most:
                (stretches, directions), harmless = _score_matched(x, g), _HARMLESS
            else:
                basis = _leading_directions(x + g, min(size, most))
                stretches, within = _score_matched(_product(x, basis.T), _product(g, basis.T))
                # Directions that were picked for looking wrong all look somewhat so.
                noise = np.sort(np.maximum(stretches, 1 / stretches))[len(stretches) // 2]
                directions, harmless = _product(within, basis), min(_HARMLESS * noise, _NOISIEST)
            if not (np.isfinite(directions).all() and np.isfinite(np.log(stretches)).all()):
                break
            kept = _worth_their_work(stretches, harmless, work / _work_of_a_direction(dim))
            if dim <= most or size >= most or 3 * len(kept) < size:
                return directions[kept], stretches[kept]
            size *= 2
    return np.empty((0, dim)), np.empty(0)


def _work_of_a_direction(dim: int) -> float:
    return 0.4 * dim + 10


def _worth_their_work(stretches: FloatArray, harmless: float, work: float) -> NDArray[np.intp]:
    """A trajectory's steps grow as the widest scale over the narrowest. `work` is in units of one direction's."""
    order = np.argsort(-np.abs(np.log(stretches)), kind="stable")
    left = np.append(stretches[order], 1.0)[::-1]
    widest = np.maximum.accumulate(np.maximum(left, harmless))[::-1]
    narrowest = np.minimum.accumulate(np.minimum(left, 1 / harmless))[::-1]
    return np.asarray(order[: ((work + np.arange(len(left))) * widest / narrowest).argmin()])


def _score_matched(x: FloatArray, g: FloatArray) -> tuple[FloatArray, FloatArray]:
    """The root of the geometric mean of x's covariance and the inverse of g's, as eigenvalues and rows of vectors."""
    values, vectors = _spectrum(_product(x.T, x))
    root = vectors * np.sqrt(values)
    turned = _product(g, root)
    values, vectors = _spectrum(_product(turned.T, turned))
    half = root @ vectors * values**-0.25
    values, vectors = _spectrum(half @ half.T)
    return np.sqrt(values), vectors.T


def _spectrum(matrix: FloatArray) -> tuple[FloatArray, FloatArray]:
    values, vectors = _eigen(matrix)
    return np.maximum(values, _RIDGE * values[-1]), vectors


def _leading_directions(rows: FloatArray, count: int) -> FloatArray:
    """Orthonormal rows that span about the `count` leading right singular vectors, by subspace iteration."""
    basis = rows[np.linspace(0, len(rows) - 1, count).astype(int)]
    for _ in range(2):
        basis = _product(_orthonormal(_product(basis, rows.T)), rows)
    return _orthonormal(_orthonormal(basis))


def _orthonormal(rows: FloatArray) -> FloatArray:
    values, vectors = _eigen(_product(rows, rows.T))
    kept = values >= _RIDGE * values[-1]
    return _product((vectors[:, kept] / np.sqrt(values[kept])).T, rows)


def _eigen(matrix: FloatArray) -> tuple[FloatArray, FloatArray]:
    """As `np.linalg.eigh`."""
    if (n := len(matrix)) <= _LARGEST_FOR_LAPACK:
        return np.linalg.eigh(matrix)
    memory = np.append(matrix, np.zeros(2 * n * n + 4 * n))
    if _native_eigen()(memory, 0, 0, n, n, 1, n * n, 2 * n * n + n):
        raise np.linalg.LinAlgError
    return memory[2 * n * n :][:n], memory[n * n : 2 * n * n].reshape(n, n).T


@cache
def _native_eigen() -> Callable[..., int]:
    return compile_routine(eigen_forward)


def _product(left: FloatArray, right: FloatArray) -> FloatArray:
    """`left @ right`, in tiles that are too small for threads."""
    (m, k), n = left.shape, right.shape[1]
    if m * k * n <= _MOST_MULTIPLICATIONS:
        return left @ right
    tall, wide = min(m, 64), min(n, 64)
    deep = min(k, _MOST_MULTIPLICATIONS // (tall * wide))
    wide = min(n, _MOST_MULTIPLICATIONS // (tall * deep))
    found = np.zeros((m, n))
    for i in range(0, m, tall):
        for j in range(0, n, wide):
            for h in range(0, k, deep):
                found[i : i + tall, j : j + wide] += (
                    left[i : i + tall, h : h + deep] @ right[h : h + deep, j : j + wide]
                )
    return found
