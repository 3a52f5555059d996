"""The latent field at one θ: its mode by Newton's method, and the Gaussian there.

All work is on u, the field less its prior mean, so that a huge prior precision cancels nothing.
"""

import math
from typing import NamedTuple

import numpy as np

from stanlite.errors import EvaluationError
from stanlite.inference.nested_laplace.constrained import ConstrainedFactor
from stanlite.inference.nested_laplace.undefined import Undefined, at
from stanlite.latent.joint import Joint
from stanlite.latent.priors import LOG_TWO_PI
from stanlite.protocols import FloatArray

_MOST_STEPS, _MOST_HALVINGS = 200, 60
# Of the Newton decrement. The determinant moves with the mode at first order, so this must be tiny.
_CONVERGED, _CLOSE = 1e-12, 1e-4
_REACHES = (
    3,
    6,
    12,
    25,
    50,
    100,
    300,
    1000,
)  # In standard deviations, of the starts that look for other modes.
_OUTWEIGHED = 6.0  # A mode whose log mass is this far below another's.
_STRONGEST = 4.0  # Force on one η, in its standard units. Any more would fling a draw from a steep tail.


class _Point(NamedTuple):
    u: FloatArray
    eta: FloatArray
    pull: FloatArray  # Q u.
    height: float


class Moments(NamedTuple):
    """Moments of the field, then of the predictor. `skew` is a mean's greatest distance from its mode, in sds."""

    means: FloatArray
    variances: FloatArray
    skew: float


class Conditional:
    """The field given one θ. It is valid until the next is made, since they share the scales of the design."""

    def __init__(
        self, joint: Joint, theta: FloatArray, start: FloatArray | None = None, *, insist: bool = False
    ) -> None:
        """Newton's method begins at the better of `start` and the prior mean, or with `insist` at `start`."""
        self._joint, self._theta, self._own = joint, theta, theta[joint.likelihood_place]
        self._prior = prior = joint.field_prior(theta)
        joint.set_scales(theta)
        self._base = joint.offset if prior.mean is None else joint.offset + joint.design.matrix @ prior.mean
        try:
            point = self._mode(start, insist)
        except Undefined:
            raise
        except (ArithmeticError, EvaluationError) as error:
            raise joint.parts[-1][0].failure("its density", self._own, error) from error
        self.u, self._eta = point.u, point.eta
        self._centre = point.u  # Of the approximation, which `moments` moves.
        determinants = prior.log_determinant - self._factor.log_determinant
        self.log_likelihood = point.height + (determinants + joint.flat * LOG_TWO_PI) / 2
        if not math.isfinite(self.log_likelihood):
            raise Undefined(f"the likelihood is not finite{at(theta)}")

    def _at(self, u: FloatArray) -> _Point:
        joint = self._joint
        eta = self._base + joint.design.matrix @ u
        pull = joint.product(self._prior.values, u)
        return _Point(
            u, eta, pull, float(joint.likelihood._log_density(eta[joint.observed], self._own) - u @ pull / 2)
        )

    def _for_all(self, values: FloatArray) -> FloatArray:
        """A value for every response, from those of the observed ones: zero for the missing."""
        if len(values) == self._joint.count:
            return values
        spread = np.zeros(self._joint.count)
        spread[self._joint.observed] = values
        return spread

    def _hessian(self, curvatures: FloatArray) -> FloatArray:
        return np.concatenate([self._prior.values, self._joint.design.gram(self._for_all(curvatures))])

    def _gradient(self, eta: FloatArray, pull: FloatArray | float) -> FloatArray:
        joint = self._joint
        self._slopes, self._curvatures = joint.likelihood._slopes(eta[joint.observed], self._own)
        return np.asarray(joint.design.transposed @ self._for_all(self._slopes) - pull)

    def _refactor(self) -> bool:
        """Whether it could use the true curvature. Away from the mode, a likelihood need not be concave."""
        factor: ConstrainedFactor | None = self._joint.subspace.factor(self._hessian(self._curvatures))
        is_true = factor is not None
        if factor is None and (self._curvatures < 0).any():
            factor = self._joint.subspace.factor(self._hessian(np.abs(self._curvatures)))
        if factor is None:
            raise self._indefinite()
        self._factor = factor
        return is_true

    def _indefinite(self) -> Undefined:
        """Blames a component, if one is at fault."""
        self._joint.verify(self._theta)
        return Undefined(
            f"the posterior precision of {self._joint.titles} is not positive definite{at(self._theta)}",
            hint="the data must determine each direction that has a flat prior: constrain it, or give it a proper one"
            if self._joint.flat
            else None,
        )

    def require_identified(self) -> None:
        if not self._joint.subspace.is_definite(self._hessian(self._curvatures)):
            raise self._indefinite()

    def _mode(self, start: FloatArray | None, insist: bool) -> _Point:
        if self._joint.likelihood._is_quadratic:
            gradient = self._gradient(self._base, 0.0)
            self._refactor()
            return self._at(self._factor.solve(gradient))
        point, previous = self._at(np.zeros(self._joint.size)), math.inf
        if start is not None and (not (warm := self._at(start)).height < point.height or insist):
            point = warm if math.isfinite(warm.height) else point
        for _ in range(_MOST_STEPS):
            gradient = self._gradient(point.eta, point.pull)
            if not math.isfinite(point.height + gradient.sum() + self._curvatures.sum()):
                raise Undefined(
                    f"the likelihood or its slope is not finite at the prior mean of the predictor{at(self._theta)}",
                    hint="it must be smooth for every η; check the `offset`, which is on the scale of η",
                )
            is_true = self._refactor()
            step = self._factor.solve(gradient)
            decrement = abs(float(step @ gradient))
            # Steps that have stopped shrinking, and that are tiny, have met rounding.
            is_settled = decrement < _CONVERGED or previous / 2 < decrement < _CLOSE
            if is_settled and is_true and self._is_short(step, point):
                return point
            if (moved := self._along(point, step, decrement)) is None:
                break
            point, previous = moved, decrement
        raise Undefined(
            f"Newton's method found no mode of {self._joint.titles}{at(self._theta)}",
            hint="with a flat prior there may be none, as when a covariate separates the responses",
        )

    def _is_short(self, step: FloatArray, point: _Point) -> bool:
        """Not so on a slope that levels off for ever, though the gain is tiny there too."""
        return bool(np.abs(self._joint.design.matrix @ step).max() < 1e-3 * (1 + np.abs(point.eta).max()))

    def _along(self, point: _Point, step: FloatArray, decrement: float) -> _Point | None:
        for halvings in range(_MOST_HALVINGS):
            trial = self._at(point.u + step / 2**halvings)
            if trial.height >= point.height or (decrement < _CLOSE and math.isfinite(trial.height)):
                return trial
        return None

    def has_rival(self) -> bool:
        """Whether Newton's method, from starts near and far, finds another mode with a mass that matters."""
        far = self.noise(np.random.default_rng(0), len(_REACHES)) * np.array(_REACHES)[:, None]
        for start in (-self.u, *(self.u + far), *(self.u - far)):
            try:
                other = Conditional(self._joint, self._theta, start, insist=True)
            except Undefined:
                continue
            gap = other.u - self.u
            apart = gap @ (other._at(other.u).pull - self._at(self.u).pull)
            apart += np.square(self._seen(gap[None])[0]) @ np.abs(self._curvatures)
            if apart > 1 and other.log_likelihood > self.log_likelihood - _OUTWEIGHED:
                return True
        return False

    def moments(self) -> Moments:
        """The means are moved from the mode by the third derivatives, to first order."""
        joint, A = self._joint, self._joint.design.matrix
        variances, entries, less, more = self._factor.covariances()
        spreads = whole = joint.design.variances(entries[len(joint.rows) :])
        for sign, rows in ((-1, less), (1, more)):
            if len(rows):
                spreads = spreads + sign * np.square(A @ rows.T).sum(axis=1)
        spreads = np.where(spreads > 1e-13 * whole, spreads, 0.0)
        x, eta = self.u if self._prior.mean is None else self.u + self._prior.mean, self._eta
        skew = 0.0
        if not joint.likelihood._is_quadratic:
            shift, moved, skew = self._shift(spreads)
            x, eta = x + shift, eta + moved
        return Moments(np.concatenate([x, eta]), np.concatenate([variances, spreads]), skew)

    def rounding(self) -> float:
        """How far rounding may have moved the log likelihood: through the determinant, u'Qu and the mode."""
        joint, point = self._joint, self._at(self.u)
        gradient = self._gradient(point.eta, point.pull)
        squares = self._factor.covariances()[0] + np.square(self.u) * (1 - joint.balanced)
        diagonal = joint.subspace.diagonal(self._hessian(self._curvatures))
        return float(
            np.finfo(float).eps * (diagonal @ squares) + abs(gradient @ self._factor.solve(gradient))
        )

    def _shift(self, spreads: FloatArray) -> tuple[FloatArray, FloatArray, float]:
        joint, design = self._joint, self._joint.design
        third = joint.likelihood._third_derivatives(self._eta[joint.observed], self._own)
        push = self._for_all(third) * spreads / 2
        shift = self._factor.solve(design.transposed @ push)
        skews = np.abs(design.matrix @ shift) / np.sqrt(np.where(spreads > 0, spreads, np.inf))
        if skews.max() > 1:  # The expansion overshoots beyond a standard deviation.
            push /= np.maximum(skews, 1)
            shift = self._factor.solve(design.transposed @ push)
        moved = design.matrix @ shift
        self._push, self._moved = push[joint.observed], moved[joint.observed]
        self._centre, self._spreads = self.u + shift, spreads[joint.observed]
        return shift, moved, float(skews.max())

    def log_ratios(self, random: np.random.Generator, pairs: int) -> FloatArray:
        """After `moments`: the posterior over its approximation, at (2, pairs) mirrored draws about the mean."""
        noise = self._seen(self.noise(random, pairs))
        found = np.array([self._remainder(noise), self._remainder(-noise)])
        return np.asarray(
            found - self._joint.likelihood._log_density(self._eta[self._joint.observed], self._own)
        )

    def noise(self, random: np.random.Generator, count: int) -> FloatArray:
        """Rows of gaps, which are the field less its approximate mean."""
        return self._factor.draws(random, count)

    def _seen(self, gaps: FloatArray) -> FloatArray:
        return np.asarray((self._joint.design.matrix @ gaps.T).T[:, self._joint.observed])

    def _remainder(self, seen: FloatArray) -> FloatArray:
        t = self._moved + seen
        found = (
            self._joint.likelihood._log_density(self._eta[self._joint.observed] + t, self._own)
            - t @ self._slopes
        )
        found += np.square(t) @ self._curvatures / 2 - (seen + self._moved / 2) @ self._push
        return np.where(np.isnan(found), -np.inf, found)

    def log_ratio(self, gaps: FloatArray) -> FloatArray:
        """After `moments`: the posterior over its approximation, up to a constant."""
        return self._remainder(self._seen(gaps))

    def force(self, gaps: FloatArray) -> tuple[FloatArray, FloatArray]:
        """The gradient of `log_ratio`, kept within bounds, and the covariance times it."""
        joint, t = self._joint, self._moved + self._seen(gaps)
        slopes = joint.likelihood._first_derivatives(self._eta[joint.observed] + t, self._own)
        left, bound = (
            slopes - self._slopes + t * self._curvatures - self._push,
            _STRONGEST / np.sqrt(self._spreads),
        )
        each = np.zeros((len(gaps), joint.count))
        each[:, joint.observed] = np.where(np.isfinite(left), left.clip(-bound, bound), 0.0)
        force = (joint.design.transposed @ each.T).T
        return force, self._factor.solve(force)

    def values(self, gaps: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray]:
        """The field, the predictor and each observed response's log density."""
        joint, u = self._joint, self._centre + gaps
        eta = self._base + (joint.design.matrix @ u.T).T
        x = u if self._prior.mean is None else u + self._prior.mean
        return x, eta, joint.likelihood._log_densities(eta[:, joint.observed], self._own)


class ThetaPosterior:
    """The Laplace approximation of log p(θ, y)."""

    def __init__(self, joint: Joint) -> None:
        self.joint = joint
        self._last: FloatArray | None = None

    def conditional(self, theta: FloatArray) -> Conditional:
        found = Conditional(self.joint, theta, self._last)
        self._last = found.u
        return found

    def __call__(self, theta: FloatArray) -> float:
        log_prior = self.joint.log_prior(theta)
        return log_prior + self.conditional(theta).log_likelihood if log_prior > -math.inf else log_prior
