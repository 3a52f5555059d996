"""A connected field, integrated by twisted sequential Monte Carlo.

The variables are drawn from the normal stand-in's conditionals, from the factor's last column to its first. After
each stage the particles are weighed by the sites that are complete, and resampled if need be. The product of the
mean weights is unbiased, and its relative variance grows only linearly with the field.
"""

from itertools import pairwise

import numpy as np

from stanlite.inference.nested_laplace.field.protocols import Conditionals
from stanlite.inference.nested_laplace.field.remainders import Remainders, lane_cost
from stanlite.inference.nested_laplace.field.structured import StructuredField, StructuredGiven
from stanlite.numerics.constrained_cholesky import ConstrainedFactors
from stanlite.numerics.sparse_cholesky import IntArray
from stanlite.protocols import FloatArray

_EVEN = 0.9  # The effective share of the particles below which they are resampled.
_STAGE_SECONDS = 2e-5
_SCALE = 0.9


class Particles:
    """`lanes` particles in mirrored pairs, and at most so many `stages` with about as many sites in each.

    With `heavy_tails` the draws are Student's t, for variables whose own tails are, as a bounded one's may be.
    """

    def __init__(self, field: StructuredField, lanes: int, stages: int, heavy_tails: bool = False) -> None:
        self._heavy_tails = heavy_tails
        self.field, self.lanes, pattern = field, lanes, field.subspace.pattern
        completions = np.sort(np.concatenate(field.completions))
        wanted = completions[np.arange(stages) * len(completions) // stages]
        cuts = np.unique(
            np.append(np.searchsorted(pattern.supernodes, wanted, "right") - 1, len(pattern.supernodes) - 1)
        )
        self._supernodes, self._columns = cuts[::-1].tolist(), pattern.supernodes[cuts[::-1]].tolist()
        ends = [
            np.searchsorted(-each, -np.array(self._columns), "right").tolist() for each in field.completions
        ]
        self._stretches = list(zip(*map(pairwise, ends), strict=True))
        readers = pattern.first_readers()
        self._live = [cut + np.flatnonzero(readers[cut:] < cut) for cut in self._columns[1:]]
        self._owners = [np.zeros(each.count, np.int64) for each in field.sites]
        self.cost = lanes * lane_cost(field) * (1 - self._columns[-1] / pattern.size) + _STAGE_SECONDS * len(
            cuts
        )

    def __call__(
        self, given: StructuredGiven, found: Conditionals, random: np.random.Generator
    ) -> FloatArray:
        """The log of an estimate of each integral over its stand-in's."""
        remainders, half = Remainders(given, found), self.lanes // 2
        count, size = len(remainders), self.field.subspace.size
        lanes, logs, total = (
            np.empty((count, size, self.lanes)),
            np.zeros((count, 1, self.lanes)),
            np.zeros(count),
        )
        constraints = (
            _Constraints(found.factors, self._columns, self.lanes)
            if len(found.factors.subspace.probes)
            else None
        )
        for stage, (high, low) in enumerate(pairwise(self._columns)):
            normals = lanes[:, low:high]
            normals[..., :half] = random.standard_normal((count, high - low, half), np.float32)
            if self._heavy_tails:
                logs += np.tile(_to_student(normals[..., :half], random), 2)
            np.negative(normals[..., :half], out=normals[..., half:])
            if constraints:
                constraints.condition(stage, normals)
            remainders.factors.colour_lanes(lanes, self._supernodes[stage + 1], self._supernodes[stage])
            remainders.add(lanes, logs, self._owners, self._stretches[stage])
            np.fmax(logs, -np.inf, out=logs)
            top = logs.max(axis=2, keepdims=True)
            weights = np.exp(logs - top)[:, 0]
            means = weights.mean(axis=1)
            is_over = np.square(means) < _EVEN * np.square(weights).mean(axis=1)
            is_over |= stage == len(self._live) - 1
            total[is_over] += top[is_over, 0, 0] + np.log(means[is_over])
            logs[is_over] = 0.0
            if stage < len(self._live) - 1 and len(rows := np.flatnonzero(is_over)):
                parents = _parents(weights[rows], random)[:, None]
                live = rows[:, None], self._live[stage]
                lanes[live] = np.take_along_axis(lanes[live], parents, 2)
                if constraints:
                    constraints.sums[rows] = np.take_along_axis(constraints.sums[rows], parents, 2)
        return np.where(np.isnan(total), -np.inf, total)


def _to_student(normals: FloatArray, random: np.random.Generator) -> FloatArray:
    """Turns them into t with four degrees of freedom, in place. Gives each lane's log of normal over t densities."""
    normals *= _SCALE / np.sqrt(random.standard_exponential((2, *normals.shape)).mean(axis=0))
    squares = np.square(normals)
    logs = 2.5 * np.log1p(squares / (4 * _SCALE**2)) - squares / 2
    return np.asarray(
        logs.sum(axis=1, keepdims=True) + normals.shape[1] * np.log(8 / 3 * _SCALE / np.sqrt(2 * np.pi))
    )


def _parents(weights: FloatArray, random: np.random.Generator) -> IntArray:
    """Systematic resampling of each row. Neighbours, which often share a parent, become mirrored pairs."""
    (count, lanes), rows = weights.shape, np.arange(len(weights))[:, None]
    edges = np.cumsum(weights, axis=1) / weights.sum(axis=1, keepdims=True) + rows
    levels = (np.arange(lanes) + random.random((count, 1))) / lanes + rows
    found = np.clip(np.searchsorted(edges.ravel(), levels, "right") - rows * lanes, 0, lanes - 1)
    return np.hstack([found[:, ::2], found[:, 1::2]])


class _Constraints:
    """Conditions each stage's standard normals z on the constraints, given the earlier stages'.

    The probes' values are G z. A constraint observes its own as zero with no noise, and an anchor is taken away
    by observing zero with minus the variance that it added.
    """

    def __init__(self, factors: ConstrainedFactors, columns: list[int], lanes: int) -> None:
        probes, added, pattern = factors.subspace.probes, factors.added, factors.anchored.pattern
        count, k = len(added), len(probes)
        whitened = factors.anchored.whiten_gradients(np.broadcast_to(probes, (count, *probes.shape)))
        lengths = np.linalg.norm(whitened, axis=2, keepdims=True)
        self._G = np.nan_to_num(whitened / lengths)[..., np.argsort(pattern.places)]
        noise = np.nan_to_num(
            np.hstack([np.zeros((count, k - added.shape[1])), -1 / added]) / np.square(lengths[..., 0])
        )
        parts = [self._G[..., low:high] for high, low in pairwise([*columns, 0])]
        own = np.stack([part @ part.mT for part in parts])
        left = np.cumsum(own[::-1], axis=0)[::-1] + noise[..., None] * np.eye(k)
        gains = np.linalg.pinv(left, rtol=1e-13, hermitian=True)
        # The covariance is I - G' K G. Its root is I - G' K f(W K) G, with W = G G' and f(y) = 1 / (1 + √(1 - y)).
        values, vectors = np.linalg.eigh(own)
        mixed = gains @ (root := vectors * np.sqrt(np.maximum(values, 0.0))[..., None, :])
        shrunk, turned = np.linalg.eigh(root.mT @ mixed)
        mixed = mixed @ turned / (1 + np.sqrt(np.maximum(1 - shrunk, 0.0)))[..., None, :]
        self._parts, self._gains, self._shrinks = parts, gains, (gains + mixed @ mixed.mT) / 2
        self.sums = np.zeros((count, k, lanes))

    def condition(self, stage: int, normals: FloatArray) -> None:
        G = self._parts[stage]
        normals -= G.mT @ (self._gains[stage] @ self.sums + self._shrinks[stage] @ (G @ normals))
        self.sums += G @ normals
