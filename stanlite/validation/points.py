"""Where a translation is compared: draws from the posterior and the prior, and points in the tails."""

import math
from collections.abc import Iterator
from contextlib import suppress

import numpy as np
from numpy.typing import NDArray

from stanlite.errors import EvaluationError, InferenceError
from stanlite.inference.nuts.chain import Chain
from stanlite.inference.nuts.metrics import metric_from_gradients
from stanlite.inference.nuts.native import load_sampler
from stanlite.model import Model
from stanlite.numerics.columns import some_of_each
from stanlite.numerics.deadlines import Deadline
from stanlite.numerics.starts import Init, find_start
from stanlite.protocols import POSTERIOR, FloatArray, Weights
from stanlite.results.chains import Windows
from stanlite.syntax import ast
from stanlite.syntax.walk import walk

Positions = NDArray[np.int64]

# The draws need only be in the right region, so the chains are short and are not diagnosed.
_CHAINS, _WARMUP, _THIN, _TREEDEPTH, _CHAIN_SECONDS = 4, 150, 3, 6, 1.0
_WINDOWS = Windows(first=15, metric=15, last=25)
_START_RADII = (2.0, 0.1, 10.0, 100.0)
_RUNAWAY, _RUNAWAY_LOG = 1e12, 50.0
# A constrained coordinate is a logarithm or a logit. Past this, single precision cannot tell it from its bound.
_FARTHEST_LOG, _PAST_THE_DRAWS = 12.0, 4.0
_DEVIATIONS, _SIZES = (
    (4.0, 12.0),
    (2.0, 8.0, 100.0),
)  # Steps, in posterior sds and in a coordinate's own size.
_MOST_AXES, _CORNERS = 32, 80


class Points:
    """Unconstrained points, a row each. With `near`, tails end sooner: a solver is slow and inexact far out."""

    def __init__(self, model: Model, count: int, init: Init, random: np.random.Generator, near: bool) -> None:
        self._density, self._count, self._random, self._near = model._density.split, count, random, near
        self.notes: list[str] = []
        self.positions: dict[str, Positions] = {}
        self._constrained = np.zeros(model.dim, bool)
        for parameter in model._program.parameters:
            own = [
                leaf.positions.ravel() for leaf in self._density.layout if leaf.parameter == parameter.name
            ]
            if len(positions := np.concatenate(own)):
                self.positions[parameter.name] = positions
                self._constrained[positions] = any(map(_is_constraint, walk(parameter.declared)))

        starts = self._starts(init)
        self.posterior = self._typical(self._draws(starts, POSTERIOR))
        if not len(self.posterior):
            self.notes.append("the posterior could not be sampled, so random initial values stand in for it")
            self.posterior = np.vstack([starts, *(self._starts(init) for _ in range(count // _CHAINS - 1))])
        self.spread = np.maximum(self.posterior.std(axis=0), 1e-6 * np.abs(self.posterior).max(axis=0))
        self.spread[self.spread == 0] = 1.0

        self.prior = np.empty((0, model.dim))
        if not model._structure.mass.improper:
            self.prior = self.within_reach(self._draws(starts, Weights(likelihood=0.0)))
        if not len(self.prior):
            self.notes.append("there are no prior points: the prior is improper, or could not be sampled")

    def _starts(self, init: Init) -> FloatArray:
        starts: list[FloatArray] = []
        failures = []
        for choice in _START_RADII if init is None else (init,):
            try:
                while len(starts) < _CHAINS:
                    starts.append(find_start(self._density, choice, self._random, POSTERIOR, gradient=False))
            except InferenceError as error:
                failures.append(error)
        if not starts:
            raise failures[0]
        return np.array(starts)

    def _draws(self, starts: FloatArray, weights: Weights) -> FloatArray:
        """From those chains that neither fail nor run away."""
        self._density.kernel(gradient=True)  # Compiling must not use up a chain's time.
        load_sampler()
        draws = [np.empty((0, self._density.dim))]
        for start, random in zip(starts, self._random.spawn(len(starts)), strict=True):
            with suppress(InferenceError, EvaluationError):
                deadline = Deadline(_CHAIN_SECONDS)
                chain = Chain(
                    self._density, start, random, weights=weights, max_treedepth=_TREEDEPTH, deadline=deadline
                )
                chain.warm_up(_WARMUP, windows=_WINDOWS, learn_metric=metric_from_gradients)
                draws.append(chain.draw(_THIN * math.ceil(self._count / len(starts)), thin=_THIN).points)
        points = np.vstack(draws)
        return points[(np.abs(points) < _RUNAWAY).all(axis=1)]

    def _typical(self, draws: FloatArray) -> FloatArray:
        """Without the draws of a chain that is stuck far below the others, or lost at a bound."""
        draws = draws[(np.abs(draws[:, self._constrained]) < _RUNAWAY_LOG).all(axis=1)]
        heights = self._density.terms(draws, POSTERIOR)[:, 0]
        return np.asarray(draws[heights > heights.max(initial=-np.inf) - 50 - 2 * self._density.dim])

    def within_reach(self, points: FloatArray) -> FloatArray:
        low, high = self.posterior.min(axis=0), self.posterior.max(axis=0)
        if self._near:
            margin = np.maximum(1.0, np.where(self._constrained, 0.0, _DEVIATIONS[0] * self.spread))
            return np.asarray(np.clip(points, low - margin, high + margin))
        low = np.minimum(-_FARTHEST_LOG, low - _PAST_THE_DRAWS)
        high = np.maximum(_FARTHEST_LOG, high + _PAST_THE_DRAWS)
        return np.where(self._constrained, np.clip(points, low, high), points)

    def _steps(self, centre: FloatArray) -> FloatArray:
        """For each coordinate a column of distances, which increase."""
        size = np.where(self._constrained, 1.0, np.maximum(np.maximum(1.0, np.abs(centre)), self.spread))
        return np.sort(np.vstack([np.outer(_DEVIATIONS, self.spread), np.outer(_SIZES, size)]), axis=0)

    def rays(self, centre: FloatArray, positions: Positions) -> Iterator[FloatArray]:
        """Points that move only these coordinates, ever farther from `centre`: all up, all down, and mixed."""
        steps = self._steps(centre)[:, positions]
        mixed = self._random.permutation(np.resize([1.0, -1.0], len(positions)))
        for signs in (1.0, -1.0, mixed, -mixed)[: 2 if len(positions) == 1 else 4]:
            ray = np.tile(centre, (len(steps), 1))
            ray[:, positions] += signs * steps
            ray = self.within_reach(ray)
            yield ray[np.r_[True, np.diff(ray, axis=0).any(axis=1)]]

    def tails(self, centre: FloatArray) -> list[FloatArray]:
        """Rays along single coordinates and whole parameters, then lone points at which everything moves."""
        names = self._density.coordinate_names
        axes = set(some_of_each(names, max(_MOST_AXES, len(self.positions))))
        groups = [np.array([place]) for place, name in enumerate(names) if name in axes]
        groups += [positions for positions in self.positions.values() if len(positions) > 1]
        random, steps = self._random, self._steps(centre)
        corners = np.tile(centre, (_CORNERS, 1))
        for positions in self.positions.values():
            far = steps[random.integers(len(steps), size=_CORNERS)][:, positions]
            corners[:, positions] += (
                far * random.choice([-1, 1], far.shape) * random.uniform(0.5, 1, far.shape)
            )
        lone = [
            corners,
            centre + 4 * (self.posterior[::2] - centre),
            centre + 3 * (self.prior[::2] - centre),
            random.uniform(-2, 2, (self._count // 2, len(centre))),
        ]
        rays = [ray for positions in groups for ray in self.rays(centre, positions)]
        return [*rays, *self.within_reach(np.vstack(lone))[:, None]]


def _is_constraint(node: ast.Node) -> bool:
    return isinstance(node, ast.SizedType) and bool(node.is_structured or node.lower or node.upper)
