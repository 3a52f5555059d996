"""Coordinate-ascent variational Bayes for the mixed model."""

import numpy as np
from scipy import special

from stanlite.mixed.rotation import LOG_TWO_PI, Rotation
from stanlite.protocols import FloatArray
from stanlite.results.mixed_fits import Design
from stanlite.results.variational_fit import EffectsFactor, Gamma, VariationalFit, effect_moments

_SMALL_MEAN = 0.01


def ascend(
    design: Design, model: Rotation, factors: str, start: FloatArray, tolerance: float, most: int
) -> VariationalFit:
    """Coordinate ascent on the ELBO from the mean precisions `start`, for at most `most` iterations."""
    means, effects, history, before = start, None, list[float](), None
    squared_basis, converged = model.basis**2, False
    while not converged and len(history) < most:
        of_u, of_e = means
        effects = _joint(model, of_u, of_e) if factors == "joint" else _split(model, of_u, of_e, effects)
        rates = np.array([prior.rate for prior in model.priors]) + _expected_squares(model, effects) / 2
        means = model.shapes / rates
        history.append(_elbo(model, effects, rates))
        own = effect_moments(effects, model.basis, squared_basis)
        now = np.concatenate([own[0], means]), np.concatenate([own[1], means / rates])
        converged = before is not None and bool(
            (np.abs(now[0] - before[0]) < tolerance * (np.abs(now[0]) + _SMALL_MEAN)).all()
            and (np.abs(now[1] - before[1]) < tolerance * now[1]).all()
        )
        before = now
    assert effects is not None
    tau_u, tau_e = map(Gamma, model.shapes.tolist(), rates.tolist())
    return VariationalFit(
        factors,
        tau_u,
        tau_e,
        converged,
        np.array(history),
        provenance=design.provenance(None, factors=factors, tolerance=tolerance, max_iterations=most),
        _design=design,
        _basis=model.basis,
        _effects=effects,
    )


def _residuals(rows: FloatArray, beta: FloatArray) -> FloatArray:
    return rows[:, -1] - rows[:, :-1] @ beta


def _joint(model: Rotation, tau_u: float, tau_e: float) -> EffectsFactor:
    (beta, root, _), variances = model.marginal_coefficients(tau_u, tau_e), model.variances(tau_u, tau_e)
    gains = tau_e * model.singular * variances
    slopes = -gains[:, None] * (model.along[:, :-1] @ root)
    return EffectsFactor(beta, root, gains * _residuals(model.along, beta), slopes, variances)


def _split(model: Rotation, tau_u: float, tau_e: float, last: EffectsFactor | None) -> EffectsFactor:
    beta = model.coefficients(tau_e, model.along).mean if last is None else last.beta
    variances = model.variances(tau_u, tau_e)
    w = tau_e * model.singular * variances * _residuals(model.along, beta)
    less_effects = np.column_stack([model.along[:, :-1], model.along[:, -1] - model.singular * w])
    beta, root, _ = model.coefficients(tau_e, less_effects)
    return EffectsFactor(beta, root, w, np.zeros((model.q, model.p)), variances)


def _mean_square(rows: FloatArray, effects: EffectsFactor) -> float:
    """The expected sum of squared residuals, over rows that involve only the coefficients."""
    return float(np.sum(_residuals(rows, effects.beta) ** 2) + np.sum((rows[:, :-1] @ effects.root) ** 2))


def _expected_squares(model: Rotation, effects: EffectsFactor) -> FloatArray:
    """The expectations of u' K^-1 u and of the errors' sum of squares."""
    singular = model.singular
    of_w = effects.w @ effects.w + np.sum(effects.slopes**2) + effects.variances.sum()
    errors = np.sum((_residuals(model.along, effects.beta) - singular * effects.w) ** 2)
    errors += np.sum((model.along[:, :-1] @ effects.root + singular[:, None] * effects.slopes) ** 2)
    return np.array([of_w, errors + singular**2 @ effects.variances + _mean_square(model.rest, effects)])


def _elbo(model: Rotation, effects: EffectsFactor, rates: FloatArray) -> float:
    """Just after the precisions' factors were updated, when their terms add up to a ratio of normalisers."""
    shapes, (prior_shapes, prior_rates) = model.shapes, np.array(model.priors).T
    precisions = special.gammaln(shapes) - shapes * np.log(rates)
    precisions -= special.gammaln(prior_shapes) - prior_shapes * np.log(prior_rates)
    log_volume = np.log(np.abs(effects.root.diagonal())).sum() + np.log(effects.variances).sum() / 2
    constants = model.log_prior_constant + ((model.p - model.n) * LOG_TWO_PI + model.p + model.q) / 2
    return float(precisions.sum() + log_volume + constants - _mean_square(model.prior, effects) / 2)
