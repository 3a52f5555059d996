"""The proposal's components around one mode of θ.

There are three cores: a normal in warped coordinates, one in θ itself, and one that is also bent. The first two have
heavy-tailed twins, which bound the weights. Further components sit on the tails that are long or curved.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from stanlite.inference.modes.starts import Peak
from stanlite.inference.nested_laplace.hyperparameters.bends import Bend
from stanlite.inference.nested_laplace.hyperparameters.mixtures import Component
from stanlite.inference.nested_laplace.hyperparameters.probes import GRADIENT_COST, gradients_at
from stanlite.inference.nested_laplace.hyperparameters.profiles import Profile
from stanlite.inference.nested_laplace.hyperparameters.warps import Warp, linear_warp, profile_warp
from stanlite.inference.nested_laplace.protocols import Marginal
from stanlite.numerics.proposals.elliptical import Proposal
from stanlite.numerics.proposals.mixture import fit_mixture
from stanlite.protocols import FloatArray

_LEAST_DEFENSIVE = (0.06, 0.03)  # Of a mode's draws: in the main warp, and in the other.
_LEAST_BENT, _LEAST_LOCAL = 0.05, 0.008
_TAIL_SCORES = (0.9, 1.8, 2.7, 3.6)
_LONG = 1.5  # A tail's length over a normal's.
_CURVED = 1.2  # Its distance from the line that the normal expects, in standard deviations, for few θ.
_MOST_LOCAL, _LOCAL_FREEDOM = 18, 10.0
_THIN = 0.15  # A standard deviation across a ridge, in those of the hyperparameters.
_FEW = 10  # With more hyperparameters, one draw says little of where its weight comes from.


class Region:
    """The components of one mode. `allowance` is how many values the curvatures along its tails may cost."""

    def __init__(self, marginal: Marginal, mode: Peak, profiles: Sequence[Profile], allowance: float) -> None:
        self._marginal, self._log_mass = marginal, mode.log_mass
        factor = mode.normal.factor / np.linalg.norm(mode.normal.factor, axis=1, keepdims=True)
        core, warp = _normal(np.zeros(marginal.dim), factor), profile_warp(profiles)
        linear = linear_warp(mode.normal)
        (bent, misfit), self._main = self._bent(warp, core), 0
        # Where hyperparameters are nearly collinear, the warp curves their ridge and does more harm than good.
        is_thin = np.linalg.norm(core.inverse_factor, 2) > 1 / _THIN
        if is_thin and misfit > 0.1 and (rival := self._bent(linear, core))[1] < misfit / 10:
            bent, self._main = rival[0], 1
        self._cores = [Component(warp, core), Component(linear, core), bent._replace(least=_LEAST_BENT)]
        self._local: list[Component] = []
        self._fitted: list[Component] = []
        most = min(int(allowance / (GRADIENT_COST * marginal.dim)), _MOST_LOCAL)
        masses = self._add_local(self._tail_points(profiles)[:most])
        first = [0.4, 0.08, 0.35] if marginal.dim <= _FEW else [0.15, 0.08, 0.6]
        shares = np.append([*first, 0.08, 0.04], np.clip(masses / 2, 1.5 * _LEAST_LOCAL, 0.1))
        if self._main:
            shares[[0, 1, 3, 4]] = shares[[1, 0, 4, 3]]
        self.shares = shares / shares.sum()

    @property
    def components(self) -> list[Component]:
        dim, wider = self._marginal.dim, self._marginal.dim**-0.5
        cores = [
            c._replace(shape=_normal(c.shape.mean, (1 + wider / 16) * c.shape.factor)) for c in self._cores
        ]
        for number, (warp, shape, *_) in enumerate(self._cores[:2]):
            twin = replace(_normal(shape.mean, (1 + 1.2 * wider) * shape.factor), freedom=4 + dim / 5)
            cores.append(Component(warp, twin, _LEAST_DEFENSIVE[number != self._main]))
        return [*cores, *self._local, *self._fitted]

    def _slopes(self, warp: Warp, core: Proposal, scores: FloatArray) -> tuple[FloatArray, FloatArray]:
        """θ's log density at these scores, and the gradient of theirs in the core's standard units."""
        values, gradients = gradients_at(self._marginal, warp.thetas(scores))
        return values, core.whiten_gradients(warp.gradients(scores, gradients))

    def _bent(self, warp: Warp, core: Proposal) -> tuple[Component, float]:
        """Gradients on both sides of each axis give the curvature, the cubic terms, and the way to the mean.

        The sum of those terms' squares comes with the component.
        """
        axes, bend = np.eye(dim := self._marginal.dim), None
        for _ in range(2):
            values, slopes = self._slopes(warp, core, core.unwhiten(np.vstack([axes, -axes, np.zeros(dim)])))
            ahead, behind, centre = np.split(slopes, [dim, 2 * dim])
            cubics, curvature = (ahead + behind) / 2 - centre, (behind - ahead) / 2
            if not (np.isfinite(values).all() and np.abs(cubics).max() < 1):
                break
            curvatures, vectors = np.linalg.eigh((curvature + curvature.T) / 2)
            root = vectors / np.sqrt(np.clip(curvatures, 0.5, 3)) @ vectors.T
            shift = root @ root @ (centre[0] + cubics.sum(axis=0))
            core, bend = _normal(core.unwhiten(shift), core.factor @ root), Bend(cubics)
            if shift @ shift < 1:
                break
        return Component(warp, core, bend=bend), float(np.square(cubics).sum())

    def _tail_points(self, profiles: Sequence[Profile]) -> FloatArray:
        """Points of the profiles where they are long or curved, those with the most mass first."""
        (warp, core, *_), linear = self._cores[0], self._cores[1].warp
        dim, targets = len(profiles), np.outer((-1, 1), _TAIL_SCORES).ravel()
        axes, sought = np.repeat(np.arange(dim), len(targets)), np.tile(targets, dim)
        places, points = warp.thetas(np.repeat(targets[:, None], dim, axis=1)), []
        for j, (path, *_) in enumerate(profiles):
            index = np.interp(places[:, j], path[:, j], steps := np.arange(len(path)))
            points.append(np.maximum(1 - np.abs(index[:, None] - steps), 0) @ path)
        thetas, own = np.vstack(points), (np.arange(len(axes)), axes)
        scores = warp.scores(thetas)[0]
        curves = np.sqrt(np.maximum(core.squared_radii(scores) - scores[own] ** 2, 0))
        lengths = np.abs(linear.scores(thetas)[0][own] / sought)
        needs = np.maximum(curves / _CURVED / max(dim / _FEW, 1), lengths / _LONG)
        order = np.argsort(-np.minimum(needs, _LONG) / np.abs(sought))
        return np.asarray(thetas[order[needs[order] > 1]])

    def _add_local(self, thetas: FloatArray) -> FloatArray:
        """Adds a component on the crest near each point, with its curvature. Gives their masses over the mode's."""
        (warp, core, *_), dim, step = self._cores[self._main], self._marginal.dim, 0.1
        centres, log_jacobians = warp.scores(thetas)
        scores = (centres[:, None] + step * np.vstack([np.zeros(dim), core.factor.T])).reshape(-1, dim)
        values, slopes = self._slopes(warp, core, scores)
        values, masses = values.reshape(-1, dim + 1) + log_jacobians[:, None], []
        for centre, heights, slope in zip(centres, values, slopes.reshape(-1, dim + 1, dim), strict=True):
            if not np.isfinite(heights).all():
                continue
            outward = core.whiten(centre)
            outward /= np.linalg.norm(outward) + 1e-9
            curvature = (slope[0] - slope[1:]) / step
            curvatures, axes = np.linalg.eigh((curvature + curvature.T) / 2 + np.outer(outward, outward))
            root = axes / np.sqrt(np.clip(np.abs(curvatures), 0.1, 1e4))
            # It moves across the tail, and not back along it.
            move, along = slope[0] @ root, outward @ root
            move -= along * (along @ move) / (along @ along + 1e-300)
            move /= max(1.0, float(np.linalg.norm(move)) / 2)
            root = core.factor @ root
            shape = _normal(centre + root @ move, math.sqrt(1 + 1 / dim**0.5) * root)
            volume = np.linalg.slogdet(root)[1] + dim * math.log(math.tau) / 2
            masses.append(math.exp(min(heights[0] + volume - self._log_mass, 0.0)))
            least = float(np.clip(masses[-1] / 5, _LEAST_LOCAL, 0.03))
            self._local.append(Component(warp, replace(shape, freedom=_LOCAL_FREEDOM), least))
        return np.array(masses)

    def match_moments(self, thetas: FloatArray, weights: FloatArray, gradients: FloatArray) -> float:
        """Moves the normals to the weighted moments, and gives the least of their changes as a divergence.

        By Stein's identity the gradients serve as control variates, which leave no noise if the normal is right.
        """
        changes = []
        for number, (warp, core, least, bend) in enumerate(self._cores):
            scores = warp.scores(thetas)[0]
            z = core.whiten(scores)
            misfits = z + core.whiten_gradients(warp.gradients(scores, gradients))
            misfits -= bend.slopes(z) if bend else 0.0
            shift = weights @ misfits
            z, misfits = z - weights @ z, misfits - shift
            excess = (misfits.T * weights) @ z
            noise = (np.square(misfits).T * weights**2) @ np.square(z)
            excess = _shrunk((excess + excess.T) / 2, (noise + noise.T) / 4)
            shift = _shrunk(shift, weights**2 @ np.square(misfits))
            values, axes = np.linalg.eigh(excess)
            variances = np.clip(np.where(values > 0, 1 + values, 1 / (1 + np.abs(values))), 0.3, 3)
            shift = axes @ (np.minimum(variances, 1) * (shift @ axes))
            shift /= max(1.0, float(np.linalg.norm(shift)) / (2 + len(shift) ** 0.5))
            root = core.factor @ (axes * np.sqrt(variances)) @ axes.T
            self._cores[number] = Component(warp, _normal(core.unwhiten(shift), root), least, bend)
            changes.append(shift @ shift / 2 + np.square(np.log(variances)).sum() / 4)
        return float(min(changes))

    def extend(self, thetas: FloatArray, weights: FloatArray, heaviest: FloatArray) -> None:
        """Adds components at the `heaviest` draws, and those of a mixture if the draws are enough to fit one."""
        warp, dim = self._cores[self._main].warp, self._marginal.dim
        if dim <= _FEW and len(self._local) < 2 * _MOST_LOCAL:
            self._add_local(heaviest)
        if 1 / (weights @ weights) > 25 * (dim + 1) * (dim + 2):
            fitted = fit_mixture(warp.scores(thetas)[0], weights).components[:-1]
            self._fitted = [Component(warp, shape) for shape in fitted]


def _normal(mean: FloatArray, factor: FloatArray) -> Proposal:
    return Proposal(mean, factor, np.linalg.inv(factor).astype(float), float(np.linalg.slogdet(factor)[1]))


def _shrunk(estimates: FloatArray, variances: FloatArray) -> FloatArray:
    """Each entry is drawn towards zero, by James and Stein's factor unless it stands well clear of its noise."""
    squares = np.square(estimates) + 1e-300
    common = 1 - variances.sum() / squares.sum()
    return np.asarray(estimates * np.maximum(max(common, 0.0), 1 - 6 * variances / squares))
