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
REFEREED = (BY_MPMATH, STAN_FAILS, STAN_ERRS)
NO_DENSITY = (
    "an infinite argument: one side refuses it, or gives NaN, where the other gives no finite density"
)
UNCHECKED = "invalid sizes or outcomes: we refuse them, and Stan has no check"
EMPTY = "an empty container: one side refuses an argument, where the other gives 0"
STRICTER = "an infinite intercept: we refuse it, and Stan looks only if the density is not finite"
LAXER = "one predictor with an array of cutpoint vectors: Stan has the signature, but refuses it"
ROUNDING = "ill-conditioned, or integrated by Stan to 1e-8: mpmath does not show ours to be the closer"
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


def _known_difference(trial, ours, stan):
    form, values = trial.form, trial.values
    if stan.refusal and stan.refusal.startswith("stanli"):
        return DIFFERS
    if bool(ours.refusal) != bool(stan.refusal) and not all(value.size for value in values):
        return EMPTY if abs((stan if ours.refusal else ours).value) < 1e-15 else DIFFERS
    if form.family == "categorical_logit_glm" and ours.refusal and np.isneginf(values[2]).any():
        return STRICTER
    if form.family == "ordered_probit" and stan.refusal and form.types[1:] == ("real", "array[] vector"):
        return LAXER
    if (
        form.family == "gaussian_dlm_obs"
        and not ours.refusal
        and max(abs(x).max() for x in values[1:3]) > 1e3
    ):
        return ROUNDING
    close = form.name in ("gaussian_dlm_obs_lpdf", "beta_proportion_lcdf", "wiener_lcdf_unnorm")
    return ROUNDING if close and matches(form, ours, stan, 1e-6).all() else DIFFERS


def verdict(trial, ours, stan, anchor):
    """`anchor` is an ordinary trial of the same form, and Stan's outcome there."""
    kind = _refereed(trial, ours, stan, anchor)
    return _known_difference(trial, ours, stan) if kind == DIFFERS else kind


def _refereed(trial, ours, stan, anchor):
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
