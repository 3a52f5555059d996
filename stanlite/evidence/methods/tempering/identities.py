"""The evidence from draws at several temperatures, by thermodynamic integration or by SMC's ratios."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import ArrayLike

from stanlite.calls import checked_call
from stanlite.data.labels import require_paired
from stanlite.errors import UsageError
from stanlite.evidence.methods.tempering import arrays
from stanlite.evidence.methods.tempering.arrays import Sample
from stanlite.evidence.methods.tempering.controls import LASSO, Chooser, Expectation, Options
from stanlite.evidence.methods.tempering.ladders import latest, log_increments
from stanlite.numerics.pareto_smoothing import smoothed
from stanlite.protocols import FloatArray

_FEWEST_FOR_A_TAIL = 200


@dataclass(frozen=True, slots=True)
class ThermodynamicIntegral:
    """The log evidence by first-order quadrature, `log_evidence_ps1`, and by second-order, `log_evidence_ps2`.

    `means` and `variances` are the fits of the log likelihood's moments at each of the `temperatures`, and
    `warnings` are reasons for doubt.
    """

    log_evidence_ps1: float
    log_evidence_ps2: float
    temperatures: FloatArray = field(compare=False, repr=False)
    means: tuple[Expectation, ...] = field(repr=False)
    variances: tuple[Expectation, ...] = field(repr=False)
    warnings: tuple[str, ...] = ()


@dataclass(frozen=True, slots=True)
class SmcEvidence:
    """`log_evidence` is the sum of `log_ratios`, one for each step between `temperatures`.

    Each of `fits` is of a step's ratios divided by their largest. At the steps `fallbacks` its estimate was not
    positive, and the plain mean stands in. `warnings` are reasons for doubt.
    """

    log_evidence: float
    temperatures: FloatArray = field(compare=False, repr=False)
    log_ratios: FloatArray = field(compare=False, repr=False)
    fits: tuple[Expectation, ...] = field(repr=False)
    fallbacks: tuple[int, ...] = ()
    warnings: tuple[str, ...] = ()


@checked_call
def thermodynamic_integration(
    samples: ArrayLike,
    loglike: ArrayLike,
    der_loglike: ArrayLike,
    der_logprior: ArrayLike,
    temperatures: ArrayLike,
    temperatures_all: ArrayLike | None = None,
    most_recent: ArrayLike | None = None,
    *,
    options: Options = LASSO,
    est_inds: ArrayLike | None = None,
    folds: int = 5,
) -> ThermodynamicIntegral:
    """The log evidence as the integral of the mean log likelihood over temperature, with control variates.

    `samples` (N, d, T) are unconstrained draws at each of T `temperatures`. `loglike` (N, T) is their log
    likelihood, and `der_loglike` and `der_logprior` (N, d, T) are the gradients of that and of the log prior.
    Each rung of `temperatures_all` reweights the draws of the sampled temperature `most_recent`, counted from
    0. `options`, `est_inds` and `folds` are those of `expectation`. Returns a `ThermodynamicIntegral`.
    """
    run = _Run(samples, loglike, der_loglike, der_logprior, temperatures, temperatures_all, most_recent)
    if not np.isfinite(run.loglike).all():
        raise UsageError("`loglike` is -inf at a draw, so it has no mean", hint="use `smc_evidence`")
    chooser = Chooser.checked(options, folds, est_inds, len(run.loglike))
    means, variances = [], []
    for sample in run.samples():
        means.append(chooser.expectation(sample))
        variances.append(
            chooser.expectation(replace(sample, values=(sample.values - means[-1].estimate) ** 2))
        )
    curves = (np.array([fit.estimate for fit in fits]) for fits in (means, variances))
    first, second = (float(pieces.sum()) for pieces in quadrature(np.diff(run.rungs), *curves))
    warnings: tuple[str, ...] = ()
    if has_heavy_tail(run.loglike[:, 0]):
        warnings = (
            "the log likelihood is heavy-tailed under the prior, and may have no mean: use `smc_evidence`",
        )
    return ThermodynamicIntegral(first, second, run.rungs, tuple(means), tuple(variances), warnings)


@checked_call
def smc_evidence(
    samples: ArrayLike,
    loglike: ArrayLike,
    der_loglike: ArrayLike,
    der_logprior: ArrayLike,
    temperatures: ArrayLike,
    temperatures_all: ArrayLike | None = None,
    most_recent: ArrayLike | None = None,
    *,
    options: Options = LASSO,
    est_inds: ArrayLike | None = None,
    folds: int = 5,
) -> SmcEvidence:
    """The log evidence as a sum of log ratios between successive temperatures, with control variates.

    `samples`, `loglike`, `der_loglike`, `der_logprior`, `temperatures`, `temperatures_all` and `most_recent`
    are as in `thermodynamic_integration`, and `options`, `est_inds` and `folds` as in `expectation`. Returns an
    `SmcEvidence`.
    """
    run = _Run(samples, loglike, der_loglike, der_logprior, temperatures, temperatures_all, most_recent)
    chooser = Chooser.checked(options, folds, est_inds, len(run.loglike))
    fits, log_ratios, fallbacks = list[Expectation](), list[float](), []
    for step, sample in zip(np.diff(run.rungs), run.samples(), strict=False):
        top = step * sample.values.max()
        ratios = np.exp(step * sample.values - top)
        fits.append(chooser.expectation(replace(sample, values=ratios)))
        if not (mean := fits[-1].estimate) > 0:
            fallbacks.append(len(log_ratios))
            mean = sample.mean(ratios)
        log_ratios.append(top + math.log(mean))
    warnings: tuple[str, ...] = ()
    if fallbacks:
        warnings = (
            f"the controlled estimate is not positive at the steps {fallbacks}, so the plain one is used",
        )
    total = float(sum(log_ratios))
    return SmcEvidence(total, run.rungs, np.array(log_ratios), tuple(fits), tuple(fallbacks), warnings)


def quadrature(steps: FloatArray, means: FloatArray, variances: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Each step's part of the integral, to first and to second order. Rungs are on the last axis."""
    first = steps * (means[..., :-1] + means[..., 1:]) / 2
    return first, first - steps**2 * np.diff(variances) / 12


def has_heavy_tail(loglike: FloatArray) -> bool:
    """Whether the lower tail looks too heavy for a variance to exist."""
    if not np.isfinite(loglike).all():
        return True
    shortfalls = loglike.max() - loglike
    with np.errstate(divide="ignore"):
        return len(loglike) >= _FEWEST_FOR_A_TAIL and 0.5 < smoothed(np.log(shortfalls))[1] < math.inf


class _Run:
    """A tempered sampler's output, checked."""

    def __init__(
        self,
        samples: ArrayLike,
        loglike: ArrayLike,
        der_loglike: ArrayLike,
        der_logprior: ArrayLike,
        temperatures: ArrayLike,
        temperatures_all: ArrayLike | None,
        most_recent: ArrayLike | None,
    ) -> None:
        self.sampled = self.rungs = arrays.ladder(
            "temperatures", temperatures, complete=temperatures_all is None
        )
        self.points = arrays.reals("samples", samples, ("N", "d", len(self.sampled)))
        self.loglike = arrays.reals("loglike", loglike, (len(self.points), len(self.sampled)), logs=True)
        self.der_loglike = arrays.reals("der_loglike", der_loglike, self.points.shape)
        self.der_logprior = arrays.reals("der_logprior", der_logprior, self.points.shape)
        sizes = "ndt" if np.ndim(samples) == 3 else "nt"
        require_paired(
            samples=(samples, sizes),
            loglike=(loglike, "nt"),
            der_loglike=(der_loglike, sizes),
            der_logprior=(der_logprior, sizes),
        )
        arrays.require_in_order_of(temperatures, loglike)
        if (self.loglike.max(axis=0) == -np.inf).any():
            raise UsageError("`loglike` is -inf at every draw of a temperature")
        if temperatures_all is not None:
            self.rungs = arrays.ladder("temperatures_all", temperatures_all)
        self.sources = np.array([latest(self.sampled, t) for t in self.rungs])
        if most_recent is not None:
            self.sources = arrays.indices("most_recent", most_recent, len(self.sampled), distinct=False)
            if len(self.sources) != len(self.rungs) or (self.sampled[self.sources] > self.rungs).any():
                raise UsageError(
                    "`most_recent` must give each rung a sampled temperature that is not above it",
                    hint="it counts from 0",
                )

    def samples(self) -> Iterator[Sample]:
        """The weighted sample at each rung, with the log likelihood for the integrand."""
        for t, source in zip(self.rungs, self.sources, strict=True):
            scores = t * self.der_loglike[..., source] + self.der_logprior[..., source]
            weights = arrays.weights_from(log_increments(self.loglike[:, source], t - self.sampled[source]))
            yield Sample(self.points[..., source], scores, self.loglike[:, source], weights)
