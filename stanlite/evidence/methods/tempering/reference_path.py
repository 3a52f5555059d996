"""The path to the posterior from a density fitted to it.

Particles live in the coordinates that the fit makes standard, within those of the chains' transport if they have one.
There the reference is a spherical Student-t, and a funnel is straightened out, so one step size suits every particle.
"""

import contextlib
from collections.abc import Callable
from functools import partial

import numpy as np

from stanlite.errors import InferenceError
from stanlite.evidence.methods.tempering.particles import Move, Particles, Path
from stanlite.evidence.methods.tempering.redrawn_path import RedrawnPath
from stanlite.evidence.posterior import health
from stanlite.evidence.posterior.modes import Mode
from stanlite.numerics.logs import log_density
from stanlite.numerics.proposals.conditional import LARGEST_DIM, adapted, fit_conditional
from stanlite.numerics.proposals.elliptical import Proposal
from stanlite.numerics.proposals.funnel import FunnelProposal, best_proposal, features_of
from stanlite.numerics.proposals.transported import Bijection
from stanlite.protocols import POSTERIOR, Density, FloatArray
from stanlite.results import diagnostics

_HEAVY_TAILS = (
    15.0  # The central 99% range over the central 50%: 3.8 for a normal, 12 for t₂, 64 for a Cauchy.
)
_WORST_R_HAT = 1.3  # The pilot chains only shape the reference, so they need only have found the posterior.
_FEW_DIVERGENCES = 0.002  # The pilot chains' long steps give about this many on a harmless posterior.
_MOST_DIVERGENCES = 0.005
_CHEAP_HESSIANS = 20  # Dimensions.
_NUDGE = 1e-5


def reference_path(density: Density, mode: Mode, random: np.random.Generator) -> Path:
    terms, gradients = density.terms_and_gradients(mode.points, POSTERIOR)
    if (transport := mode.transport) is not None:
        points, gradients, log_jacobians = transport.pulled_back(mode.points, gradients)
        fit = best_proposal(points, terms[:, 0] + log_jacobians, gradients)
        return ReferencePath(density, mode, fit, transport)
    fit = best_proposal(mode.points, terms[:, 0], gradients)
    diverges = _divergences(mode).mean() > _FEW_DIVERGENCES
    # A funnel that looks well fitted may not be so where the chains did not go.
    if (diverges or isinstance(fit, FunnelProposal)) and 1 < density.dim <= LARGEST_DIM:
        with contextlib.suppress(InferenceError, np.linalg.LinAlgError):
            rival = fit_conditional(density, mode.points, gradients)
            if rival is not None and rival.is_normal and (diverges or density.dim <= _CHEAP_HESSIANS):
                return RedrawnPath(adapted(rival, random), partial(log_density, density))
    return ReferencePath(density, mode, fit)


class ReferencePath:
    def __init__(
        self,
        density: Density,
        mode: Mode,
        fit: Proposal | FunnelProposal,
        transport: Bijection | None = None,
    ) -> None:
        self._density, self._mode, self._fit, self._transport = density, mode, fit, transport
        parts = (self._fit,) if isinstance(self._fit, Proposal) else (self._fit.top, self._fit.bottom)
        # Tails heavier than the posterior's keep the last step's weights bounded.
        self._freedom = min(6.0 + 2 * density.dim, *(part.freedom for part in parts))
        ones = np.ones(density.dim)
        self._base = Proposal(0 * ones, ones, ones, 0.0, self._freedom)

    def draw(self, random: np.random.Generator, count: int) -> FloatArray:
        return self._base.draw(random, count).points

    def at(self, points: FloatArray, temperature: float) -> Particles:
        placed, log_volumes, pull_back = _placed(self._fit, points)
        values, gradients = self._target(placed)
        own, radii = self._base.log_density(points), np.einsum("ij,ij->i", points, points)
        scores = (
            points
            * ((temperature - 1) * (self._freedom + points.shape[1]) / (self._freedom - 2 + radii))[:, None]
        )
        loglike = values + log_volumes - own
        if not temperature:
            return Particles.cleaned(points, own, scores, loglike)
        scores += temperature * pull_back(gradients)
        return Particles.cleaned(points, own + temperature * loglike, scores, loglike)

    def _target(self, points: FloatArray) -> tuple[FloatArray, FloatArray]:
        """The log density and its gradient, in the coordinates that the fit is of."""
        if self._transport is None:
            terms, gradients = self._density.terms_and_gradients(points, POSTERIOR)
            return terms[:, 0], gradients
        points, log_jacobians = self._transport.forward(points)
        is_lost = ~np.isfinite(points.sum(axis=1) + log_jacobians)
        points[is_lost], log_jacobians[is_lost] = self._mode.points[0], -np.inf
        terms, gradients = self._density.terms_and_gradients(points, POSTERIOR)
        return terms[:, 0] + log_jacobians, self._transport.pulled_back(points, gradients)[1]

    def move(self, particles: Particles, step: float) -> Move:
        return Move(self._base.factor, step)

    def unconstrained(self, points: FloatArray) -> FloatArray:
        points = _placed(self._fit, points)[0]
        return points if self._transport is None else self._transport.forward(points)[0]

    def problems(self) -> list[str]:
        points, names, found = self._mode.points, self._density.coordinate_names, []
        pieces = health.in_pieces(points)
        r_hats = [diagnostics.r_hat(pieces[..., i]) for i in range(len(names))]
        if not r_hats[worst := int(np.argmax(r_hats))] <= _WORST_R_HAT:
            found.append(
                f"R-hat is {r_hats[worst]:.2f} for {names[worst]} in the chains that the reference is fitted to: "
                "raise `iter_warmup`, or look for a parameter that the priors and data leave unidentified"
            )
        if self._transport is not None:
            points = self._transport.pulled_back(points, np.zeros_like(points))[0]
        # A funnel's fit accounts for the spread of all but its hyperparameters.
        watched = self._fit.hyper if isinstance(self._fit, FunnelProposal) else np.arange(len(names))
        lowest, low, high, highest = np.quantile(points[:, watched], [0.005, 0.25, 0.75, 0.995], axis=0)
        for heavy in watched[highest - lowest > _HEAVY_TAILS * (high - low)][:1]:
            found.append(
                f"the posterior of {names[heavy]} has heavier tails than any reference: "
                'use `path="prior"`, or give it a lighter-tailed prior'
            )
        if (divergent := _divergences(self._mode)).mean() > _MOST_DIVERGENCES:
            found += health.judge_divergences(int(divergent.sum()), len(divergent))[0]
        return found


def _divergences(mode: Mode) -> FloatArray:
    return np.concatenate([pilot.draws.statistic("divergent__") for pilot in mode.pilots])


def _placed(
    fit: Proposal | FunnelProposal, z: FloatArray
) -> tuple[FloatArray, FloatArray | float, Callable[[FloatArray], FloatArray]]:
    """Where the fit puts standard points, and the map's log volumes.

    Last comes what turns a log density's gradients there into those of its image, volume included.
    """
    if isinstance(fit, Proposal):
        return fit.unwhiten(z), fit.log_volume, fit.whiten_gradients
    count = len(fit.hyper)
    thetas, y = fit.top.unwhiten(z[:, :count]), fit.bottom.unwhiten(z[:, count:])
    features = features_of(z[:, :count])
    log_scales = features @ fit.log_scales
    scales, points = np.exp(log_scales), np.empty_like(z)
    points[:, fit.hyper], points[:, fit.others] = thetas, (features @ fit.shifts + scales * y) @ fit.basis

    def pull_back(gradients: FloatArray) -> FloatArray:
        slopes = gradients[:, fit.others] @ fit.basis.T
        of_features = slopes @ fit.shifts.T + (slopes * scales * y + 1) @ fit.log_scales.T
        of_thetas = fit.top.whiten_gradients(gradients[:, fit.hyper])
        for j, nudge in enumerate(_NUDGE * np.eye(count)):  # The features are all but quadratic.
            change = features_of(z[:, :count] + nudge) - features_of(z[:, :count] - nudge)
            of_thetas[:, j] += np.einsum("ij,ij->i", of_features, change) / (2 * _NUDGE)
        return np.hstack([of_thetas, fit.bottom.whiten_gradients(slopes * scales)])

    fixed = fit.log_volume + fit.top.log_volume + fit.bottom.log_volume
    return points, log_scales.sum(axis=1) + fixed, pull_back
