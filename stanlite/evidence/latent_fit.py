"""`stanlite.latent.fit`, and its result."""

import math
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field, fields, replace
from typing import Any

import numpy as np
from scipy import special

from stanlite.calls import checked_call
from stanlite.errors import EvaluationError, InferenceError, UsageError
from stanlite.evidence.latent_evidence import (
    Correction,
    correction,
    latent_evidence,
    pairs_needed,
    pilot_ratios,
)
from stanlite.evidence.result import EvidenceResult
from stanlite.inference import options
from stanlite.inference.summary_sheets import frame_sheet
from stanlite.latent import grid, scattered
from stanlite.latent.component import Component
from stanlite.latent.conditional import Surface
from stanlite.latent.joint import Joint, named_terms
from stanlite.latent.likelihoods import Gaussian, Likelihood
from stanlite.latent.marginal import PERCENTILES, Marginal, summary_columns
from stanlite.latent.mixtures import Marginals, mix
from stanlite.latent.modes import Peak, find_peaks
from stanlite.latent.prior_mass import Mass, prior_mass
from stanlite.latent.priors import SCALES
from stanlite.latent.rules import Rule
from stanlite.latent.standard import Fixed
from stanlite.latent.terms import Copy, Term
from stanlite.provenance import Provenance, data_hash, plain_settings
from stanlite.sheets import Result, Sheet


@dataclass(frozen=True, eq=False, repr=False)
class LatentFit(Result):
    """Marginals of each unconstrained hyperparameter, of each term's x and of the linear predictor.

    `mode` is the hyperparameters' joint mode.
    """

    evidence: EvidenceResult
    hyperparameters: dict[str, Marginal]
    latent: dict[str, Marginals]
    predictor: Marginals
    mode: dict[str, float]
    _fixed: tuple[str, ...] = field(repr=False)

    @property
    def warnings(self) -> tuple[str, ...]:
        return self.evidence.warnings

    @property
    def provenance(self) -> Provenance | None:
        return self.evidence.provenance

    def natural(self) -> dict[str, Marginal]:
        """The hyperparameters as precisions, correlations, shares and sizes. Any others are left as they are."""
        scales, found = {scale.label: (name, scale) for name, scale in SCALES.items()}, {}
        for name, marginal in self.hyperparameters.items():
            owner, _, label = name.rpartition(".")
            if label in scales:
                name, marginal = f"{owner}.{scales[label][0]}", marginal.transform(scales[label][1].natural)
            found[name] = marginal
        return found

    def summary(self, percentiles: Sequence[float] = PERCENTILES, *, natural: bool = False) -> Any:
        """A pandas data frame of the fixed effects and the hyperparameters."""
        import pandas

        rows = {}
        for name in self._fixed:
            for label, row in (table := self.latent[name].summary(percentiles)).iterrows():
                element = ", ".join(map(str, label)) if isinstance(label, tuple) else label
                rows[name if len(table) == 1 and label == 0 else f"{name}[{element}]"] = row
        marginals = self.natural() if options.flag("natural", natural) else self.hyperparameters
        rows |= {name: marginal.summary(percentiles) for name, marginal in marginals.items()}
        return pandas.DataFrame(list(rows.values()), list(rows), summary_columns(percentiles)[0])

    def __repr__(self) -> str:
        return str(self)

    def _sheet(self) -> Sheet:
        sizes = ", ".join(
            f"{name} ({' x '.join(map(str, each.mean.shape))})" for name, each in self.latent.items()
        )
        caption = f"Latent Gaussian model of {len(self.predictor)} responses: {sizes}"
        return replace(frame_sheet(self.summary(), caption), sequel=self.evidence._sheet())


@checked_call
def fit(
    y: Any,
    terms: Mapping[str, Component | Term | Copy],
    likelihood: Likelihood | None = None,
    *,
    offset: Any = None,
    integration: str = "auto",
    refine: bool = False,
    correct: bool = True,
    tolerance: float = 0.01,
    max_points: int = 20_000,
    seed: int | None = 1,
) -> LatentFit:
    """The posterior and evidence of responses `y`, whose linear predictor is `offset` plus the sum of `terms`.

    The likelihood is Gaussian unless another is given, and NaN marks a missing response. θ is integrated on a
    "grid" or a "ccd", more finely with `refine`. `correct` applies importance sampling to the Laplace approximation.
    """
    settings = _Settings(
        options.one_of("integration", integration, ("auto", "grid", "ccd")),
        options.flag("refine", refine),
        options.flag("correct", correct),
        options.positive_number("tolerance", tolerance),
        options.whole_number("max_points", max_points, 50),
        np.random.default_rng(seed := options.seed_or_random(seed)),
    )
    named = named_terms(terms)
    used = {
        id(component): (name, component)
        for name, term in named.items()
        if isinstance(term, Term)
        for component in (term.component, term.between)
        if isinstance(component, Component)
    }
    with ExitStack() as stack, np.errstate(all="ignore"):
        for name, component in used.values():
            stack.callback(_quit, name, component)
        joint = Joint(y, named, Gaussian() if likelihood is None else likelihood, offset)
        found = _fitted(joint, settings)
    given = plain_settings({each.name: getattr(settings, each.name) for each in fields(settings)})
    source = Provenance(seed, settings=given, data_hash=data_hash({"y": joint.y}))
    return replace(found, evidence=replace(found.evidence, provenance=source))


@dataclass(frozen=True, slots=True)
class _Settings:
    integration: str
    refine: bool
    correct: bool
    tolerance: float
    max_points: int
    random: np.random.Generator


def _quit(name: str, component: Component) -> None:
    try:
        component.quit()
    except Exception as error:
        raise EvaluationError(
            f"component `{name}`: `quit` failed: {type(error).__name__}: {error}"
        ) from error


def _fitted(joint: Joint, settings: _Settings) -> LatentFit:
    if settings.integration == "grid" and len(joint.initial) > grid.MOST_DIMENSIONS:
        raise UsageError(
            f"a grid takes at most {grid.MOST_DIMENSIONS} hyperparameters, and there are {len(joint.initial)}",
            hint='use `integration="ccd"` with `refine=True`',
        )
    surface, masses = Surface(joint), [prior_mass(part) for part, _ in joint.parts]
    peaks = _peaks(surface, masses)
    joint.verify(peaks[0].theta)
    rule, rounding = _rule(surface, peaks, settings), surface.conditional(peaks[0].theta).rounding()
    is_exact = joint.likelihood._is_quadratic
    pilot = (
        pilot_ratios(surface, peaks[0].theta, settings.random) if settings.correct and not is_exact else None
    )
    mixture = mix(
        surface, rule, 0 if pilot is None else pairs_needed(joint, pilot, settings.tolerance), settings.random
    )
    corrected = Correction(0.0, 0.0) if is_exact else correction(rule, mixture, pilot)
    tilted = (rule.log_weights + corrected.tilt(rule.points))[mixture.kept]
    weights = np.bincount(mixture.parts, special.softmax(tilted)).astype(float)

    def marginals(span: slice, shape: tuple[int, ...], labels: list[str] | None = None) -> Marginals:
        means, variances = (each[span].reshape(*shape, -1) for each in (mixture.means, mixture.variances))
        return Marginals(weights, means, variances, labels)

    latent = {name: marginals(joint.spans[name], b.shape, b.labels) for name, b in joint.blocks.items()}
    fixed = {name: b.inner.source for name, b in joint.blocks.items() if isinstance(b.inner.source, Fixed)}
    evidence = latent_evidence(
        joint, masses, peaks, rule, corrected, mixture.skew, rounding, settings.tolerance
    )
    swayed = [
        f"the default prior of `{name}`, normal with standard deviation 31.6, is not vague for these data: "
        "give it a `mean` and an `sd`, or rescale the response and covariates"
        for name, effects in fixed.items()
        if effects._is_swayed(latent[name].mean, latent[name].sd)
    ]
    return LatentFit(
        replace(evidence, warnings=(*evidence.warnings, *swayed)),
        dict(zip(joint.names, rule.marginals(corrected.tilt), strict=True)),
        latent,
        marginals(slice(joint.size, None), (joint.count,)),
        dict(zip(joint.names, peaks[0].theta.tolist(), strict=True)),
        tuple(fixed),
    )


def _peaks(surface: Surface, masses: Sequence[Mass]) -> list[Peak]:
    joint = surface.joint
    # The second start has each precision on the scale of the data.
    is_precision = np.array([name.endswith(".log_precision") for name in joint.names], bool)
    scaled = np.where(is_precision, 1 - math.log(joint.likelihood._spread()), joint.initial)
    starts = [scaled, joint.initial] if is_precision.any() else [joint.initial]
    if joint.flat:
        surface.conditional(starts[0]).require_identified()
    if not len(joint.initial):
        return [Peak(joint.initial, surface(joint.initial), np.empty((0, 0)))]
    if not (peaks := find_peaks(surface, starts, np.concatenate([mass.peak for mass in masses]))):
        surface(joint.initial)  # It says why.
        raise InferenceError("the posterior is zero where the hyperparameters start")
    return peaks


def _rule(surface: Surface, peaks: Sequence[Peak], settings: _Settings) -> Rule:
    d = len(peaks[0].theta)
    if not d:
        return Rule("none", np.empty((1, 0)), np.array([peaks[0].value]), 0.0, lambda _: [])
    if settings.integration == "grid" or (settings.integration == "auto" and d < grid.MOST_DIMENSIONS):
        return grid.on_grid(surface, peaks, settings.tolerance / 2, settings.max_points, settings.refine)
    if not settings.refine:
        rule = scattered.composite(surface, peaks)
        if settings.integration == "ccd" or not rule.problems:
            return rule
    return scattered.sampled(surface, peaks, 0.7 * settings.tolerance, settings.max_points, settings.random)
