"""Joint draws of θ, the field and the predictor.

θ is one of a rule's points, and the field is normal there. Unless the likelihood is Gaussian, each draw then starts a
Hamiltonian chain of its own, which leads it to the exact p(x | θ, y). Unlike importance weights, that
scales to large fields.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import special

from stanlite.latent.conditional import Conditional
from stanlite.latent.posterior import ThetaPosterior
from stanlite.numerics.sparse_cholesky import IntArray
from stanlite.protocols import FloatArray

_CHUNK = 2**18  # Numbers moved at a time.
_ROUNDS = (3, 4, 8, 16, 32)  # Transitions of each chain. They stop after a round that changes nothing.
_FEWEST_STEPS, _MOST_STEPS = 2, 32
_GOOD_RATE, _MOST_STUCK = 0.75, 0.01
_UNSETTLED = (
    "the draws of the latent field have not settled, since its posterior is far from normal, so they and any "
    "predictive fit may be wrong: give it a firmer prior, or sample the model as a program"
)


class Draws(NamedTuple):
    """Each has a row for each draw. `log_likelihood` has a column for each observed response."""

    theta: FloatArray
    field: FloatArray
    predictor: FloatArray
    log_likelihood: FloatArray
    warnings: tuple[str, ...]


class _Places:
    """The θ of each draw, by systematic resampling and in random order."""

    def __init__(
        self,
        posterior: ThetaPosterior,
        points: FloatArray,
        logs: FloatArray,
        count: int,
        random: np.random.Generator,
    ) -> None:
        levels = (np.arange(count) + random.random()) / count
        chosen = np.searchsorted(np.cumsum(special.softmax(logs))[:-1], levels, side="right")
        order = random.permutation(count)
        self._posterior, self._groups = posterior, np.split(order, np.flatnonzero(np.diff(chosen)) + 1)
        self.theta = np.empty((count, points.shape[1]))
        self.theta[order] = points[chosen]

    def __iter__(self) -> Iterator[tuple[Conditional, IntArray]]:
        """Some draws at a time, with the field at the θ that they share."""
        joint = self._posterior.joint
        most = max(_CHUNK // (joint.size + joint.count), 4)
        for rows in self._groups:
            conditional = Conditional(self._posterior, self.theta[rows[:1]])
            if not self._posterior.field.is_normal:
                conditional.moments()
            for start in range(0, len(rows), most):
                yield conditional, rows[start : start + most]


def joint_draws(
    posterior: ThetaPosterior,
    points: FloatArray,
    log_weights: FloatArray,
    count: int,
    random: np.random.Generator,
) -> Draws:
    joint, places = posterior.joint, _Places(posterior, points, log_weights, count, random)
    field, predictor, table = (np.empty((count, width)) for width in (joint.size, joint.count, len(joint.y)))
    is_exact = posterior.field.is_normal
    is_settled = is_exact or _settle(places, field, random)
    for conditional, rows in places:
        gaps = conditional.noise(random, len(rows)) if is_exact else field[rows]
        field[rows], predictor[rows], table[rows] = conditional.values(gaps)
    return Draws(places.theta, field, predictor, table, () if is_settled else (_UNSETTLED,))


def _settle(places: _Places, gaps: FloatArray, random: np.random.Generator) -> bool:
    """Fills `gaps` with the field less its approximate mean, and says whether the chains stopped drifting."""
    steps, before = _FEWEST_STEPS, None
    for transitions in _ROUNDS:
        heights, moves = np.empty((2, len(gaps)))
        for conditional, rows in places:
            start = conditional.noise(random, len(rows)) if before is None else gaps[rows]
            gaps[rows], heights[rows], moves[rows] = _chains(conditional, start, transitions, steps, random)
        if before is not None and np.mean(moves == 0) <= _MOST_STUCK and _is_level(before, heights):
            return True
        rate, before = moves.mean() / transitions, heights
        steps = min(steps * (1 if rate > _GOOD_RATE else 2 if rate > _GOOD_RATE / 2 else 4), _MOST_STEPS)
    return False


def _is_level(before: FloatArray, after: FloatArray) -> bool:
    """Whether the chains' mean change is within its error, or is nothing beside their spread."""
    change = after - before
    return bool(abs(change.mean()) <= max(3 / math.sqrt(len(change)), 0.03) * change.std() + 1e-3)


def _chains(
    conditional: Conditional, gaps: FloatArray, transitions: int, steps: int, random: np.random.Generator
) -> tuple[FloatArray, FloatArray, FloatArray]:
    """Where each ends, its log ratio there, and how often it moved.

    The normal approximation is followed exactly, as a rotation, and only what it leaves out gives kicks.
    """
    count, moves = len(gaps), np.zeros(len(gaps))
    heights, forces, pushes = conditional.log_ratio_and_force(gaps)
    for _ in range(transitions):
        angle = random.uniform(0.4, 2.0, (count, 1)) / steps
        cosine, sine = np.cos(angle), np.sin(angle)
        x, force, push = gaps, forces, pushes
        velocity, gained = conditional.noise(random, count), np.zeros(count)
        for step in range(steps + 1):
            if step:
                x, velocity = cosine * x + sine * velocity, cosine * velocity - sine * x
                reached, force, push = conditional.log_ratio_and_force(x)
            kick = angle if 0 < step < steps else angle / 2
            gained += (kick * force * (velocity + kick / 2 * push)).sum(axis=1)
            velocity = velocity + kick * push
        is_taken = reached - heights - gained > -random.exponential(size=count)
        for kept, new in ((gaps, x), (heights, reached), (forces, force), (pushes, push)):
            kept[is_taken] = new[is_taken]
        moves += is_taken
    return gaps, heights, moves
