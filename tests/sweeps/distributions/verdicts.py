"""Whether two outcomes agree."""

import numpy as np

from tests.sweeps.distributions.examples import EXAMPLES
from tests.sweeps.distributions.referee import judgement

TOLERANCE = 1e-9
_LOOSEST = 1e-3  # At ordinary arguments, an error beyond this is no approximation.
AGREES = "equal to Stan, or refused by both"
BY_MPMATH = "equal to mpmath where Stan is not"
STAN_FAILS = "equal to mpmath where a function inside Stan's fails"
STAN_ERRS = "equal to mpmath where Stan is far from it at ordinary arguments"
NO_DENSITY = (
    "an infinite argument: one side refuses it, or gives NaN, where the other gives no finite density"
)
UNCHECKED = "invalid sizes or outcomes: we refuse them, and Stan has no check"
DIFFERS = "unexplained"


def _along_constraint(gradient, example):
    """Only the directions that keep a matrix symmetric, or triangular, have a derivative."""
    example = np.array(example)
    if gradient.ndim != 2 or example.ndim != 2 or len({*gradient.shape}) != 1 or len({*example.shape}) != 1:
        return gradient
    if np.array_equal(example, example.T):
        return gradient + gradient.T
    return gradient if np.triu(example, 1).any() else np.tril(gradient)


def _numbers(form, outcome):
    examples = EXAMPLES.get(form.family, [0] * len(form.types))
    varying = [example for example, varies in zip(examples, form.varying, strict=False) if varies]
    with np.errstate(invalid="ignore"):
        parts = [_along_constraint(*pair).ravel() for pair in zip(outcome.gradients, varying, strict=True)]
    return np.concatenate([[outcome.value], *parts])


def matches(form, ours, theirs, tolerance=TOLERANCE):
    """For the value and then each derivative. Errors are relative, but absolute for small logarithms."""
    if ours.refusal or theirs.refusal:
        return np.array([bool(ours.refusal and theirs.refusal)])
    first, second = _numbers(form, ours), _numbers(form, theirs)
    floor = max(abs(second[0]), 1e-290) if form.name.endswith("_cdf") else 1.0
    with np.errstate(invalid="ignore"):
        same = (abs(first - second) <= tolerance * np.maximum(abs(second), floor)) & np.isfinite(second)
    same |= (first == second) | (np.isnan(first) & np.isnan(second))
    # A sampler uses no gradient where the density is zero, and none that is not finite.
    same[1:] |= (~np.isfinite(first) & ~np.isfinite(second))[1:] | (not np.isfinite(ours.value))
    return same


def approximates(trial, ours, stan):
    """Whether Stan's error at ordinary arguments comes near the tolerance of `stanlite validate`."""
    plain = trial.ordinary and trial.form.style == "full"
    return plain and not matches(trial.form, ours, stan, TOLERANCE / 10).all()


def _usable(outcome):
    return np.isfinite(outcome.value) and all(np.isfinite(part).all() for part in outcome.gradients)


def _exact(trial, anchor):
    """mpmath's outcome, less the constants that Stan drops at the form's ordinary arguments."""
    exact = judgement(trial)
    if trial.form.style == "full" or exact.refusal:
        return exact
    ordinary, stan = anchor
    return exact._replace(value=exact.value + stan.value - judgement(ordinary).value)


def verdict(trial, ours, stan, anchor):
    """`anchor` is an ordinary trial of the same form, and Stan's outcome there."""
    form = trial.form
    same = matches(form, ours, stan)
    if same.all():
        return AGREES
    if any(np.isinf(value).any() for value in trial.values) and not (
        np.isfinite(ours.value) or _usable(stan)
    ):
        return NO_DENSITY
    if ours.refusal and _is_unchecked(trial):
        return UNCHECKED
    if ours.refusal or (stan.refusal and (form.family in stan.refusal or "stanli" in stan.refusal)):
        return DIFFERS
    if (exact := _exact(trial, anchor)).refusal:
        return DIFFERS
    same = same | matches(form, ours, exact)
    if stan.refusal:
        return STAN_FAILS if same.all() else DIFFERS
    # Where a derivative is ill-conditioned, it is enough to be close, and closer than Stan.
    with np.errstate(invalid="ignore"):
        mine, its = (abs(_numbers(form, outcome) - _numbers(form, exact)) for outcome in (ours, stan))
    same |= matches(form, ours, exact, 1e-7) & ~(mine > its)
    if form.name.endswith("cdf") and not _usable(stan) and _is_end(trial):
        same[1] |= ours.gradients[0] == 0  # The slope on the flat side of the corner.
    if not same.all():
        return DIFFERS
    if not trial.ordinary or matches(form, ours, stan, _LOOSEST).all():
        return BY_MPMATH
    return STAN_ERRS if form.style == "full" else DIFFERS  # mpmath cannot say what is dropped.


def _is_unchecked(trial):
    family, values = trial.form.family, trial.values
    if family == "categorical_logit_glm":  # With one category Stan returns 0 for any outcome.
        return values[-1].shape[-1] == 1 and values[0].max(initial=1) > 1
    if family == "lkj_corr_cholesky":
        return len({*values[0].shape}) > 1
    return family not in EXAMPLES and len({value.size for value in values if value.ndim}) > 1


def _is_end(trial):
    return trial.form.varying[0] and not trial.values[0].ndim and trial.values[0] in (0, 1)
