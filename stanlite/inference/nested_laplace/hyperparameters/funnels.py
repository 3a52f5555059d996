"""Coordinates without the funnel that effects among the hyperparameters make with their scale.

An item's discrimination multiplies the field, so it is a hyperparameter even where it has a scale t of its own. The
joint mode then lies down the funnel. Given t the rest are nearly normal, so that normal standardises them.
"""

import math
from collections.abc import Sequence

import numpy as np
from scipy.interpolate import PchipInterpolator

from stanlite.errors import InferenceError
from stanlite.inference.nested_laplace.hyperparameters.probes import ascend, gradients_at
from stanlite.inference.nested_laplace.protocols import Estimates, Marginal
from stanlite.numerics.deadlines import Deadline
from stanlite.numerics.normal_approximation import Normal, triangular_root
from stanlite.protocols import FloatArray

_STEP, _MOST_NODES = 0.5, 30  # Along t.
_DEPTH = 7.0  # How far the log density of t falls before the map is carried on straight.
_STENCIL, _DIFFERENCE = 0.02, 1e-5


class Unfunnelled:
    """A `Marginal` in (z, t), where z = U(t) (rest - m(t)) and U'U is the precision of the rest given t.

    `order` has the effects' coordinates first and t last. U is a unit triangle with a scale for each row, which
    down the funnel are nearly constant and nearly linear in t. `start` is near the mode.
    """

    def __init__(
        self, marginal: Marginal, order: Sequence[int], theta: FloatArray, deadline: Deadline
    ) -> None:
        self._marginal, self._order, self.dim = marginal, np.array(order), marginal.dim
        nodes = {0.0: self._node(theta[self._order], 0.3 * np.eye(self.dim - 1))}
        for sign in (-1, 1):
            shift, step = 0.0, _STEP
            while (fall := max(node[0] for node in nodes.values()) - nodes[shift][0]) < _DEPTH:
                if len(nodes) > _MOST_NODES or deadline.seconds_left() < 0:
                    raise InferenceError("the density of a scale among the hyperparameters does not die out")
                _, point, root = nodes[shift]
                shift, step = shift + sign * step, step * (1.5 if fall > 1 else 1)
                nodes[shift] = self._node(
                    np.append(point[:-1], theta[order[-1]] + shift), np.asarray(np.linalg.inv(root), float)
                )
        masses, points, roots = map(np.array, zip(*(nodes[shift] for shift in sorted(nodes)), strict=True))
        scales = roots.diagonal(0, 1, 2)
        self._means = PchipInterpolator(points[:, -1], points[:, :-1])
        self._log_scales = PchipInterpolator(points[:, -1], np.log(scales))
        self._triangles = PchipInterpolator(points[:, -1], roots / scales[..., None])
        self.start = np.append(np.zeros(self.dim - 1), points[masses.argmax(), -1])

    def _node(self, point: FloatArray, factor: FloatArray) -> tuple[float, FloatArray, FloatArray]:
        """At the t of `point`: Laplace's log mass, the mode, and U. `factor` is a guess at the inverse of that."""
        whole, held = np.zeros((self.dim, self.dim)), np.eye(self.dim)[-1:]
        whole[self._order[:-1], :-1], whole[self._order[-1], -1] = factor, 1.0
        units = Normal(point[np.argsort(self._order)], whole)
        end = ascend(
            self._marginal, units, 0 * held, 60, lambda _, now: np.square(now.gradients).sum(1) > 0.01, held
        )
        theta = units.at(end.points[0])
        slopes = gradients_at(self._marginal, theta + _STENCIL * whole.T[:-1])[1] @ whole[:, :-1]
        curvature = (end.gradients[0, :-1] - slopes) / _STENCIL
        values, vectors = np.linalg.eigh((curvature + curvature.T) / 2)
        if not (end.values[0] > -math.inf and np.isfinite(values).all()):
            raise InferenceError("the hyperparameters have no mode given one of their scales")
        rows = np.linalg.solve(factor.T, vectors * np.sqrt(np.maximum(np.abs(values), 1e-3))).T
        root = triangular_root(np.asarray(rows, float)).T
        return float(end.values[0] - np.log(root.diagonal()).sum()), theta[self._order], root

    def _mapped(self, points: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray]:
        """θ, the log Jacobian, and U."""
        t, knots = points[:, -1], self._means.x
        inside = np.clip(np.nan_to_num(t), knots[0], knots[-1])
        log_scales = self._log_scales(inside) + np.clip(
            (t - inside)[:, None] * self._log_scales(inside, 1), -50, 50
        )
        roots = self._triangles(inside) * np.exp(np.nan_to_num(log_scales))[..., None]
        rest = self._means(inside) + np.linalg.solve(roots, points[:, :-1, None])[..., 0]
        return np.column_stack([rest, t])[:, np.argsort(self._order)], -log_scales.sum(axis=1), roots

    def original(self, points: FloatArray) -> FloatArray:
        return self._mapped(points)[0]

    @property
    def cost(self) -> float:
        return self._marginal.cost

    def laplace(self, thetas: FloatArray) -> FloatArray:
        original, volumes, _ = self._mapped(thetas)
        return np.asarray(self._marginal.laplace(original) + volumes)

    def laplace_and_gradients(self, thetas: FloatArray) -> tuple[FloatArray, FloatArray]:
        original, volumes, roots = self._mapped(thetas)
        values, gradients = self._marginal.laplace_and_gradients(original)
        ahead, behind = (self._mapped(thetas + sign * _DIFFERENCE * np.eye(self.dim)[-1]) for sign in (1, -1))
        along = ((gradients * (ahead[0] - behind[0])).sum(axis=1) + ahead[1] - behind[1]) / (2 * _DIFFERENCE)
        across = np.linalg.solve(roots.mT, gradients[:, self._order[:-1], None])[..., 0]
        return values + volumes, np.column_stack([across, along])

    def tune(
        self, modes: Sequence[Normal], random: np.random.Generator, deadline: Deadline | None = None
    ) -> None:
        def linearised(mode: Normal) -> Normal:
            ahead, behind = (self.original(mode.mean + sign * mode.factor.T) for sign in (1, -1))
            return Normal(self.original(mode.mean[None])[0], (ahead - behind).T / 2)

        self._marginal.tune(list(map(linearised, modes)), random, deadline)

    def estimates(self, thetas: FloatArray, random: np.random.Generator) -> Estimates:
        original, volumes, _ = self._mapped(thetas)
        found = self._marginal.estimates(original, random)
        return found._replace(values=found.values + volumes)
