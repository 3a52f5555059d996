"""The evidence of a latent Gaussian model: the integral over θ, its correction and its priors' mass."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from stanlite.inference.nested_laplace.hyperparameters.corrections import (
    Adjustment,
    fitted_adjustment,
    no_adjustment,
)
from stanlite.inference.nested_laplace.hyperparameters.modes import ILL_CONDITIONED, Mode
from stanlite.inference.nested_laplace.hyperparameters.rules import Rule
from stanlite.inference.nested_laplace.undefined import at
from stanlite.latent.conditional import ThetaPosterior
from stanlite.latent.joint import Joint
from stanlite.latent.mixtures import Mixture
from stanlite.latent.prior_mass import Mass
from stanlite.numerics.importance import importance_estimate
from stanlite.observations import independent
from stanlite.protocols import FloatArray
from stanlite.results.evidence import EvidenceResult

_PILOT_PAIRS, _FEWEST_PAIRS, _MOST_PAIRS = 100, 1000, 100_000
_MOST_NUMBERS = 3e7  # That the correction may draw.
_HOPELESS = 3.0  # A standard deviation of the log weights.
_LARGEST_ERROR = 0.15  # Beyond it, too few weights count for their spread to be known.
_LARGEST_SKEW = 0.6
_RULES = {
    "grid": "a grid of",
    "ccd": "a central composite design of",
    "checked ccd": "a sample, and the marginals on a central composite design of",
    "sample": "a sample of",
}


class Correction(NamedTuple):
    """What to add to the Laplace approximation's log integral, and to θ's density. `error` is None if unknown."""

    value: float
    error: float | None
    adjustment: Adjustment = no_adjustment
    notes: tuple[str, ...] = ()
    problems: tuple[str, ...] = ()


def pilot_ratios(posterior: ThetaPosterior, theta: FloatArray, random: np.random.Generator) -> FloatArray:
    conditional = posterior.conditional(theta)
    conditional.moments()
    return np.hstack([conditional.log_ratios(random, 10) for _ in range(_PILOT_PAIRS // 10)])


def pairs_needed(joint: Joint, pilot: FloatArray, tolerance: float) -> int:
    """0 if importance sampling has no chance."""
    if not (spread := float(np.maximum(pilot, np.median(pilot) - 10).std())) < _HOPELESS:
        return 0
    most = np.clip(_MOST_NUMBERS / (joint.size + joint.count), _FEWEST_PAIRS, _MOST_PAIRS)
    # The pilot is small and has one θ, so it understates the variance.
    return int(np.clip(2 * math.expm1(spread**2) / tolerance**2, _FEWEST_PAIRS, most))


def correction(rule: Rule, mixture: Mixture, pilot: FloatArray | None) -> Correction:
    """There is a `pilot` if a correction was wanted."""
    if pilot is None:
        return Correction(
            0.0, None, problems=("the error of the Laplace approximation is unknown without `correct`",)
        )
    if mixture.sources.size:
        ratios = np.logaddexp(*mixture.log_ratios) - math.log(2)
        importance = importance_estimate([ratios])
        if not importance.problems and importance.std_error < _LARGEST_ERROR:
            adjustment = fitted_adjustment(
                rule.points[mixture.sources], ratios, degree=1 if rule.is_design else 4
            )
            note = f"importance sampling with {2 * len(ratios)} draws moved the Laplace value by {importance.value:.3g}"
            return Correction(importance.value, importance.std_error, adjustment, (note,))
        pilot = mixture.log_ratios
    problem = (
        "the error of the Laplace approximation is unknown: the latent field is too large or too far from normal "
        f"for importance sampling, whose log weights have a standard deviation of {pilot[np.isfinite(pilot)].std():.2g}"
    )
    return Correction(0.0, None, problems=(problem,))


def latent_evidence(
    joint: Joint,
    masses: Sequence[Mass],
    modes: Sequence[Mode],
    rule: Rule,
    corrected: Correction,
    skew: float,
    rounding: float,
    tolerance: float,
) -> EvidenceResult:
    problems, notes = [*rule.problems, *corrected.problems], list(corrected.notes)
    if rule.error is None and not rule.problems:
        problems.append(
            "nothing has checked the central composite design: pass `refine=True`, or leave `integration` out"
        )
    improper, warnings = _improprieties(joint, masses), []
    for (part, _), mass in zip(joint.parts, masses, strict=True):
        if mass.log_mass:
            warnings.append(
                f"`log_prior` of {part.title} integrates to {math.exp(min(mass.log_mass, 700)):.4g}, not 1, and "
                "was normalised: check that it has the Jacobian of θ"
            )
    if len(modes) > 1:
        shares = special.softmax([mode.log_mass for mode in modes])
        listed = " and ".join(
            f"about {share:.2g}{at(mode.theta)}" for share, mode in zip(shares, modes, strict=True)
        )
        covered = "" if rule.name == "ccd" else "; all are included, but there may be more"
        warnings.append(
            f"the hyperparameters' posterior has {len(modes)} modes, which hold {listed}{covered}"
        )
    if rounding > _LARGEST_ERROR:
        problems.append(f"rounding may move the log evidence by {rounding:.1g}, since {ILL_CONDITIONED}")
    if skew > _LARGEST_SKEW:
        warnings.append(
            "some marginals of the latent field are rough, since the posterior is far from normal there, as when a "
            "group's responses are all zero: give it a firmer prior, or sample the model"
        )
    if rule.name in _RULES:
        error_text = "unknown" if rule.error is None else f"about {rule.error:.1g}"
        notes.insert(
            0,
            f"θ was integrated on {_RULES[rule.name]} {len(rule.points)} points; the integral's error is {error_text}",
        )
    error = None
    if rule.error is not None and corrected.error is not None:
        rounding += 1e-11 * (1 + abs(rule.log_integral))
        error = math.hypot(rule.error, corrected.error, rounding, *(mass.error for mass in masses))
        if error > tolerance:
            warnings.append(
                f"the standard error is {error:.2g}, which is above the `tolerance` of {tolerance:g}"
            )
    log_integral = rule.log_integral + corrected.value
    log_mass = None if improper else sum(mass.log_mass or 0.0 for mass in masses)
    return EvidenceResult(
        log_evidence=None if log_mass is None else log_integral - log_mass,
        std_error=error,
        log_integral=log_integral,
        log_prior_mass=log_mass,
        method="inla",
        reliable=not problems,
        warnings=(*improper, *problems, *warnings),
        notes=tuple(notes),
        observations=independent(joint.y, None),
    )


def _improprieties(joint: Joint, masses: Sequence[Mass]) -> list[str]:
    found = []
    for (part, _), mass in zip(joint.parts, masses, strict=True):
        if mass.log_mass is None:
            found.append(
                f"there is no evidence, since `log_prior` of {part.title} has no finite integral that could be "
                "found: it must be a proper density of θ itself, with the Jacobian"
            )
    for block in joint.blocks.values():
        for part in block.parts:
            if part.flat:
                found.append(
                    f"there is no evidence, since the prior of {part.title} is flat in {part.flat} "
                    f"direction{'s' * (part.flat > 1)}: constrain its null space (`sum_to_zero=True`, and for RW2 "
                    "`trend=False`), and give any fixed effect a finite `sd`"
                )
    return found
