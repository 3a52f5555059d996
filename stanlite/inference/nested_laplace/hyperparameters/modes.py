"""The modes of Laplace's approximation of the hyperparameters' density."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np
from numpy.typing import NDArray

from stanlite.errors import InferenceError
from stanlite.inference.modes.search import Leads, search, start_from_prior
from stanlite.inference.modes.starts import Peak
from stanlite.inference.nested_laplace.hyperparameters.probes import (
    ascend,
    gradients_at,
    is_mirage,
    rounding_at,
    values_at,
)
from stanlite.inference.nested_laplace.protocols import Marginal
from stanlite.inference.nested_laplace.undefined import at
from stanlite.numerics.deadlines import Deadline
from stanlite.numerics.normal_approximation import Normal
from stanlite.numerics.optimiser.batched import Iterates
from stanlite.protocols import FloatArray

ILL_CONDITIONED = "a precision matrix is nearly singular: give a long, smooth component fewer elements"
NEGLIGIBLE = 10.0  # A mode whose log mass is this far below the best.
MOST_MODES = 32  # The search stops when it has more.
_STENCIL = 0.1  # In standard deviations: wide, so that rounding does not matter.
_FIRST_SD, _WIDEST_SD = 0.1, 10.0  # Before the curvature is known, and where there is none.
_MOST_CENTRAL = 10  # With more hyperparameters, differences are one-sided.
_SEARCH_SECONDS, _SECOND_TRIES = 0.1, 6
_FROM_PRIOR = 10  # Times those seconds, for scans of the prior.
_SHARP = 1e-3  # A standard deviation.
_STEPS, _PATIENCE = 200, 12


@np.errstate(all="ignore")
def find_modes(
    marginal: Marginal,
    starts: FloatArray,
    random: np.random.Generator,
    deadline: Deadline,
    *,
    prior_mode: FloatArray | None = None,
    leads: Leads | None = None,
) -> list[Peak]:
    """The modes whose Laplace mass is not negligible, in decreasing order of mass.

    The search runs from each row of `starts`. Then it goes on as for any posterior, with a program's `leads` or from
    the `prior_mode` of each hyperparameter.
    Its effort is set by `marginal.cost`. Raises `InferenceError` if there is no mode.
    """
    climber = _Climber(marginal, deadline)
    if not marginal.dim and (value := float(marginal.laplace(starts[:1])[0])) > -math.inf:
        return [Peak(Normal(starts[0], np.empty((0, 0))), value)]
    if marginal.dim:
        climber.climb_from(starts)
        if not climber.peaks:  # The starts may have led down a funnel.
            climber.climb_from(random.uniform(-2, 2, (_SECOND_TRIES, marginal.dim)))
    leads = leads or Leads()
    more = leads.more if prior_mode is None else partial(_exchanges, starts[0], prior_mode)
    values = _SEARCH_SECONDS / marginal.cost
    start_from_prior(climber, leads, _FROM_PRIOR * values, random)
    search(climber, replace(leads, more=more), values, random, deadline)
    for rough, error in sorted(climber.failures, key=lambda failure: -failure[0].log_mass):
        if rough.log_mass > climber.rough_log_mass + 1:
            raise error
        if climber.may_matter(rough) and not climber.is_near(rough.point, 3):  # Its mass still counts.
            climber.peaks.append(rough)
    if not climber.peaks:
        marginal.laplace(starts[:1])  # It may say why.
        raise InferenceError("the posterior is zero where the hyperparameters start")
    return climber.heavy


class _Climber:
    def __init__(self, marginal: Marginal, deadline: Deadline) -> None:
        self._marginal, self._deadline = marginal, deadline
        self.peaks: list[Peak] = []
        self.failures: list[tuple[Peak, InferenceError]] = []

    @property
    def heavy(self) -> list[Peak]:
        ranked = sorted(self.peaks, key=lambda mode: -mode.log_mass)
        return [mode for mode in ranked if mode.log_mass > ranked[0].log_mass - NEGLIGIBLE]

    @property
    def is_spent(self) -> bool:
        return len(self.heavy) > MOST_MODES or not self._marginal.dim

    def values(self, points: FloatArray) -> FloatArray:
        return values_at(self._marginal, points)

    def gradients(self, points: FloatArray) -> tuple[FloatArray, FloatArray]:
        return gradients_at(self._marginal, points)

    def is_near(self, thetas: FloatArray, distance: float) -> NDArray[np.bool_]:
        near = np.zeros(thetas.shape[:-1], bool)
        for mode in self.peaks:
            near |= mode.distances(thetas) < distance
        return near

    @property
    def rough_log_mass(self) -> float:
        """That of the heaviest mode, by its conditional standard deviations, as `_upright` gives them."""
        if not self.peaks:
            return -math.inf
        best = self.heavy[0]
        return _upright(
            best.point, best.value, np.square(np.linalg.inv(best.normal.factor)).sum(axis=0)
        ).log_mass

    def may_matter(self, rough: Peak) -> bool:
        """Height is no guide: down a funnel the density grows without bound, and holds no mass."""
        return rough.log_mass > self.rough_log_mass - 2 * NEGLIGIBLE

    def climb_from(self, points: FloatArray, scales: FloatArray | None = None) -> None:
        dim = self._marginal.dim
        units, reach = Normal(np.zeros(dim), np.eye(dim)), 1 + math.sqrt(dim) / 2
        if self.peaks:  # The known shape, at the size of the distances between modes.
            factor = self.heavy[0].normal.factor
            sds = np.linalg.norm(factor, axis=1, keepdims=True)
            units = units._replace(factor=factor / sds * np.maximum(sds / min(1.0, sds.max()), 0.01))
        patience = _PATIENCE + min(0.02 / self._marginal.cost, 3 * _PATIENCE)

        def is_wanted(step: int, going: Iterates) -> NDArray[np.bool_]:
            # One that matters goes on, or its end would pass for a mode.
            matters = (going.values > self._lowest - NEGLIGIBLE) | (step < patience)
            is_new = ~self.is_near(units.at(going.points), reach)
            return np.asarray(matters & is_new & (self._deadline.seconds_left() > 0))

        ends = ascend(self._marginal, units, units.standardise(points), _STEPS + 2 * dim, is_wanted)
        for row in np.argsort(-ends.values):
            theta, value = units.at(ends.points[row]), float(ends.values[row])
            is_over = len(self.heavy) > MOST_MODES or (self.peaks and self._deadline.seconds_left() <= 0)
            if is_over or not value > self._lowest or self.is_near(theta, reach):
                continue
            if self.peaks and is_mirage(self._marginal, theta[None], np.array([value - self._lowest]))[0]:
                continue
            derivatives = _derivatives(self._marginal, Normal(theta, _FIRST_SD * np.eye(dim)))
            if not self.may_matter(rough := _upright(theta, value, derivatives[1].diagonal() / _FIRST_SD**2)):
                continue
            try:
                if (found := self._polished(theta, value, derivatives)) is not None:
                    self.peaks.append(found)
            except InferenceError as error:
                self.failures.append((rough, error))

    @property
    def _lowest(self) -> float:
        """The log density below which a mode is negligible, unless it is wider than 1 and than the heaviest."""
        best = self.heavy[:1]
        return (
            min([min(m.value, m.log_mass - len(m.point)) for m in best], default=-math.inf) - 2 * NEGLIGIBLE
        )

    def _polished(self, theta: FloatArray, value: float, first: tuple[FloatArray, FloatArray]) -> Peak | None:
        """Newton's method, in coordinates that the last curvature standardised. None if it reaches a known mode."""
        root = _FIRST_SD * np.eye(len(theta))
        for attempt in range(50 if len(theta) <= _MOST_CENTRAL else 15):
            gradient, curvature = _derivatives(self._marginal, Normal(theta, root)) if attempt else first
            if not np.isfinite(curvature).all():
                if attempt < 4:
                    root = root / 10
                    continue
                raise InferenceError(
                    f"the posterior of the hyperparameters peaks at the edge of their prior,{at(theta)}",
                    hint="θ must be unconstrained: transform a bounded quantity, and add the Jacobian",
                )
            curvatures, axes = np.linalg.eigh(curvature)
            scales = np.maximum(np.abs(curvatures), 0.01) ** -0.5
            root, step = root @ axes * scales, scales * (gradient @ axes)
            length, is_standard = float(np.linalg.norm(step)), bool((np.abs(curvatures - 1) < 0.5).all())
            # A second Hessian of many hyperparameters is dear, and adds nothing if the first had a fitting stencil.
            is_standard |= len(theta) > _MOST_CENTRAL and bool(curvatures[0] > 0.01 and curvatures[-1] < 100)
            if curvatures[0] < 0 and length < 0.1:  # A saddle.
                step[0] = length = 1.0
            trials = theta + np.outer(0.4 ** np.arange(6) * min(1, 5 / max(length, 1e-300)), root @ step)
            values = values_at(self._marginal, trials) if length > 0.02 else np.array([value])
            if moved := values.max() > value:
                theta, value = trials[values.argmax()], float(values.max())
            if self.is_near(theta, 1):
                return None
            is_late = attempt > 1 and self._deadline.seconds_left() <= 0
            if is_late or (is_standard and length < (0.2 if moved else 0.5)):
                if np.linalg.norm(root, axis=0).min() < _SHARP:  # Rounding can pass for such a peak.
                    self._refuse_rounding(theta, 0.01)
                return Peak(Normal(theta, _principal(root)), value)
            # On a flat top the curvature grows with the stencil, so whole changes of scale would swing for ever.
            if attempt > 5 and not is_standard:
                root = root / np.sqrt(scales)
        self._refuse_rounding(theta, 1e-4)
        raise InferenceError(
            f"the posterior of the hyperparameters has no clear peak: the search ended{at(theta)}",
            hint="the data may not determine one of them, whose prior must then be proper",
        )

    def _refuse_rounding(self, theta: FloatArray, least: float) -> None:
        if least < (noise := float(rounding_at(self._marginal, theta[None])[0])):
            raise InferenceError(
                f"rounding moves the log posterior by about {noise:.1g}{at(theta)}, which hides its peak",
                hint=ILL_CONDITIONED,
            )


def _upright(theta: FloatArray, value: float, curvatures: FloatArray) -> Peak:
    """A rough mode, from the curvature along each axis alone."""
    sds = np.fmin(np.abs(np.nan_to_num(curvatures, nan=1.0)) ** -0.5, _WIDEST_SD)
    return Peak(Normal(theta, np.diag(sds)), value)


def _exchanges(first: FloatArray, prior_mode: FloatArray, mode: Peak) -> Iterator[FloatArray]:
    """A variance that the data can do without leaves a second mode at that of its prior.

    So each hyperparameter is tried there, alone and in exchange for one that is there now.
    """
    sds, axes = np.linalg.norm(mode.normal.factor, axis=1), np.eye(len(first))
    is_informed = np.abs(prior_mode - mode.point) > 3 * sds
    revivals = (first - mode.point) * axes[~is_informed & (np.abs(first - mode.point) > 3 * sds)]
    yield from mode.point + revivals
    for without in mode.point + (prior_mode - mode.point) * axes[is_informed]:
        yield from (without, *(without + revivals))


def _derivatives(marginal: Marginal, normal: Normal) -> tuple[FloatArray, FloatArray]:
    """The gradient and minus the Hessian at the mean, in standard units. The latter is NaN beside an edge."""
    axes, is_central = np.eye(marginal.dim), marginal.dim <= _MOST_CENTRAL
    step = _STENCIL if is_central else _STENCIL / 5
    offsets = np.vstack([0 * axes[0], axes, *[-axes] * is_central])
    values, gradients = gradients_at(marginal, normal.at(step * offsets))
    gradients = np.where(values[:, None] > -np.inf, gradients @ normal.factor, np.nan)
    curvature = offsets.T @ (gradients[0] - gradients) / (step * (1 + is_central))
    return gradients[0], (curvature + curvature.T) / 2


@np.errstate(all="ignore")
def settled(marginal: Marginal, mode: Peak) -> Peak:
    """Whole Newton steps forget where the search began, so that two forms of one model get the same grid."""
    normal = mode.normal
    for _ in range(3):
        gradient, curvature = _derivatives(marginal, normal)
        if not np.abs(curvature - np.eye(marginal.dim)).sum(axis=1).max() < 0.6 or gradient @ gradient > 0.1:
            break
        root = normal.factor @ np.linalg.cholesky(np.linalg.inv(curvature))
        normal = Normal(normal.at(np.linalg.solve(curvature, gradient).astype(float)), _principal(root))
    return Peak(normal, float(marginal.laplace(normal.mean[None])[0]))


def _principal(root: FloatArray) -> FloatArray:
    """The root closest to the axes of θ, which does not depend on the path that found it."""
    sds = np.linalg.norm(root, axis=1)
    left, singular, _ = np.linalg.svd(root / sds[:, None])
    return np.asarray(sds[:, None] * (left * singular) @ left.T)
