"""`stanlite.latent.fit`, and its result."""

import math
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
from scipy import special

from stanlite.calls import checked_call
from stanlite.errors import EvaluationError, InferenceError, UsageError
from stanlite.inference.modes.starts import Peak
from stanlite.inference.nested_laplace.field.rivals import has_rival
from stanlite.inference.nested_laplace.hyperparameters import designs, grid
from stanlite.inference.nested_laplace.hyperparameters.modes import find_modes, settled
from stanlite.inference.nested_laplace.hyperparameters.rules import Rule
from stanlite.latent.component import Component
from stanlite.latent.draws import joint_draws
from stanlite.latent.evidence import UNCORRECTED, Correction, correction, latent_evidence
from stanlite.latent.joint import Joint, named_terms
from stanlite.latent.likelihoods import Gaussian, Likelihood
from stanlite.latent.mixtures import mix
from stanlite.latent.posterior import ThetaPosterior
from stanlite.latent.prior_mass import Mass, prior_mass
from stanlite.latent.standard import Fixed
from stanlite.latent.terms import Copy, Term
from stanlite.numerics import options
from stanlite.numerics.deadlines import Deadline
from stanlite.results.draws import Draws
from stanlite.results.latent_fit import LatentFit, latent_draws
from stanlite.results.marginals import Marginals
from stanlite.results.provenance import Provenance, data_hash, plain_settings

_MOST_DRAWN = 2**28  # Numbers, which take 2 GiB.
_FEWEST_DRAWS = 100
_RIVALLED = (
    "the latent field has several modes, since the likelihood is not log-concave, and the results cover only one: "
    "sample the model as a program"
)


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
    draws: int = 0,
    seed: int | None = 1,
) -> LatentFit:
    """Fit a latent Gaussian model by nested Laplace approximation. Returns a `LatentFit`, with its evidence.

    The linear predictor of the responses `y` is `offset` plus the sum of the named `terms`. NaN marks a missing
    response. The `likelihood` is Gaussian unless another is given.

    `integration` over the hyperparameters is "auto", "grid" or "ccd", and is finer with `refine`. It aims at
    the standard error `tolerance`, with at most `max_points` in one grid or sample. `correct` takes
    the bias out of the Laplace approximation. `draws` is how many joint draws to keep, which `waic`,
    `loo` and `to_arviz` need. `seed` fixes those and the correction.
    """
    settings = _Settings(
        options.one_of("integration", integration, ("auto", "grid", "ccd")),
        options.flag("refine", refine),
        options.flag("correct", correct),
        options.positive_number("tolerance", tolerance),
        options.whole_number("max_points", max_points, 50),
        options.whole_number("draws", draws, 0) and options.whole_number("draws", draws, _FEWEST_DRAWS),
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
    draws: int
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
    if settings.draws * (width := joint.size + joint.count + len(joint.y)) > _MOST_DRAWN:
        raise UsageError(
            f"{settings.draws:,} draws would take {settings.draws * width / 2**27:.1f} GiB",
            hint=f"this model can have at most {_MOST_DRAWN // width:,}",
        )
    posterior, masses = ThetaPosterior(joint), [prior_mass(part) for part, _ in joint.parts]
    modes = _modes(posterior, masses, settings.random)
    joint.verify(modes[0].point)
    if posterior.dim:
        posterior.engine.settle([mode.normal for mode in modes])
    rule, rounding = _rule(posterior, modes, settings), posterior.rounding(modes[0].point)
    for hole in rule.holes:
        posterior.require_value(hole)
    mixture, corrected = mix(posterior, rule, settings.random), Correction(0.0, 0.0)
    if not posterior.field.is_normal:
        aim = 0.7 * settings.tolerance
        corrected = (
            correction(posterior, modes, rule, aim, settings.random) if settings.correct else UNCORRECTED
        )
    adjusted = (rule.log_weights + corrected.adjustment(rule.points))[mixture.kept]
    weights = np.bincount(mixture.parts, special.softmax(adjusted)).astype(float)

    def marginals(span: slice, shape: tuple[int, ...], labels: list[str] | None = None) -> Marginals:
        means, variances = (each[span].reshape(*shape, -1) for each in (mixture.means, mixture.variances))
        skews = None if mixture.skews is None else mixture.skews[span].reshape(means.shape)
        return Marginals(weights, means, variances, labels, skews)

    latent = {name: marginals(joint.spans[name], b.shape, b.labels) for name, b in joint.blocks.items()}
    fixed = {name: b.inner.source for name, b in joint.blocks.items() if isinstance(b.inner.source, Fixed)}
    evidence = latent_evidence(
        joint, masses, modes, rule, corrected, mixture.shift, rounding, settings.tolerance
    )
    centre = modes[0].point, posterior.engine.modes_at(modes[0].point[None])[0]
    is_rivalled = not joint.likelihood._is_log_concave and has_rival(
        posterior.field, *centre, settings.random, Deadline(math.inf)
    )
    if is_rivalled:
        evidence = replace(
            evidence, reliable=False, imprecise=False, warnings=(_RIVALLED, *evidence.warnings)
        )
    swayed = [
        f"the default prior of `{name}`, normal with standard deviation 31.6, is not vague for these data: "
        "give it a `mean` and an `sd`, or rescale the response and covariates"
        for name, effects in fixed.items()
        if effects._is_swayed(latent[name].mean, latent[name].sd)
    ]
    return LatentFit(
        replace(evidence, warnings=(*evidence.warnings, *swayed)),
        dict(zip(joint.names, rule.marginals(corrected.adjustment), strict=True)),
        latent,
        marginals(slice(joint.size, None), (joint.count,)),
        dict(zip(joint.names, modes[0].point.tolist(), strict=True)),
        tuple(fixed),
        _draws(posterior, modes, rule, corrected, settings, is_rivalled) if settings.draws else None,
    )


def _draws(
    posterior: ThetaPosterior,
    modes: Sequence[Peak],
    rule: Rule,
    corrected: Correction,
    settings: _Settings,
    is_rivalled: bool,
) -> Draws:
    joint = posterior.joint
    if rule.is_design:
        rule = _sampled(posterior, modes, settings)
    log_weights = rule.log_weights + corrected.adjustment(rule.points)
    found = joint_draws(posterior, rule.points, log_weights, settings.draws, settings.random)
    variables = dict(zip(joint.names, found.theta.T, strict=True))
    for name, block in joint.blocks.items():
        variables[name] = found.field[:, joint.spans[name]].reshape(-1, *block.shape)
    warnings = [*[_RIVALLED] * is_rivalled, *rule.problems, *found.warnings]
    if corrected.error is None and joint.names:
        warnings.append(
            "the draws of the hyperparameters follow the Laplace approximation with no correction, so they and any "
            "predictive fit may be biased, most of all for binary responses or small counts"
        )
    return latent_draws(
        variables | {"predictor": found.predictor}, joint.y, found.log_likelihood, tuple(warnings)
    )


def _modes(posterior: ThetaPosterior, masses: Sequence[Mass], random: np.random.Generator) -> list[Peak]:
    joint = posterior.joint
    # The second start has each precision on the scale of the data.
    is_precision = np.array([name.endswith(".log_precision") for name in joint.names], bool)
    scaled = np.where(is_precision, 1 - math.log(joint.likelihood._spread()), joint.initial)
    starts = [scaled, joint.initial] if is_precision.any() else [joint.initial]
    if joint.flat:
        posterior.require_value(starts[0], is_strict=True)
    prior_mode = np.concatenate([np.empty(0), *(mass.mode for mass in masses)])
    try:
        modes = find_modes(posterior, np.array(starts), random, Deadline(math.inf), prior_mode=prior_mode)
    except InferenceError:
        posterior.require_value(joint.initial)
        raise
    return [settled(posterior, mode) for mode in modes] if posterior.dim else modes


def _rule(posterior: ThetaPosterior, modes: Sequence[Peak], settings: _Settings) -> Rule:
    if not (d := posterior.dim):
        return Rule("none", np.empty((1, 0)), np.array([modes[0].value]), 0.0, lambda _: [])
    if settings.integration == "grid" or (settings.integration == "auto" and d < grid.MOST_DIMENSIONS):
        return grid.on_grid(posterior, modes, settings.tolerance / 2, settings.max_points, settings.refine)
    if not settings.refine:
        rule = designs.composite(posterior, modes)
        if settings.integration == "ccd":
            return rule
        limits = 0.7 * settings.tolerance, settings.max_points, settings.random
        if not rule.problems and (checked := designs.checked(rule, posterior, modes, *limits)):
            return checked
    return _sampled(posterior, modes, settings)


def _sampled(posterior: ThetaPosterior, modes: Sequence[Peak], settings: _Settings) -> Rule:
    return designs.sampled(posterior, modes, 0.7 * settings.tolerance, settings.max_points, settings.random)
