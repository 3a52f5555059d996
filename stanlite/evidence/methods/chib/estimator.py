"""Chib's (1995) estimate of the evidence from Gibbs output, for linear and probit regression."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from stanlite.calls import checked_call
from stanlite.data.labels import require_paired
from stanlite.errors import DataError, UsageError
from stanlite.evidence import convergence
from stanlite.evidence.methods.chib.gibbs import Batch, LinearGibbs, ProbitGibbs
from stanlite.evidence.methods.chib.regressions import read_regression
from stanlite.evidence.normalisation import evidence_from
from stanlite.evidence.plan import LARGEST_CREDIBLE_ERROR, Plan
from stanlite.evidence.posterior.health import mixing_problems, variance_of_mean
from stanlite.evidence.seeds import salted
from stanlite.evidence.structured import is_structured
from stanlite.numerics import options
from stanlite.numerics.arrays import numbers
from stanlite.numerics.logs import log_mean_exp
from stanlite.numerics.normal_approximation import Normal, covariance_factor
from stanlite.numerics.pareto_smoothing import K_LIMIT, smoothed
from stanlite.observations import independent
from stanlite.protocols import Density, FloatArray
from stanlite.results import diagnostics
from stanlite.results.curves import Convergence
from stanlite.results.evidence import Estimate, EvidenceResult, PriorMass
from stanlite.results.provenance import Provenance, data_hash
from stanlite.results.regression_fits import LinearModelFit, ProbitModelFit, Regressors
from stanlite.structure.locking import READING
from stanlite.structure.regression import likelihood_of

_CHAINS = 16
_WARMUP = 300
_CHECKS = 200  # Draws at which the recognised form is compared with the model.
_SLICE = 100  # Iterations between looks at the clock.
_MOST_DRAWS = 2**23
_MOST_KEPT = 2**24  # Numbers, for R-hat.


@checked_call
def gibbs_linear(
    X: ArrayLike,
    y: ArrayLike,
    *,
    prior_mean: ArrayLike = 0.0,
    prior_covariance: ArrayLike = 100.0,
    prior_shape: float = 1.0,
    prior_scale: float = 1.0,
    iter_warmup: int = 1000,
    iter_sampling: int = 10_000,
    seed: int | None = 1,
) -> LinearModelFit:
    """Gibbs sampling of the regression y ~ normal(X beta, sigma_sq I), with Chib's estimate of its evidence.

    `X` has a row for each response in `y`. The priors are beta ~ normal(`prior_mean`, `prior_covariance`) and
    sigma_sq ~ inverse gamma(`prior_shape`, `prior_scale`). The covariance may be one variance, a variance for
    each column, or a matrix. One chain, fixed by `seed`, discards `iter_warmup` draws and keeps
    `iter_sampling`. Returns a `LinearModelFit`.
    """
    X, y = _design(X, y, prior_mean, prior_covariance)
    prior, priors = normal_prior(prior_mean, prior_covariance, X.shape[1])
    shape = priors["prior_shape"] = options.positive_number("prior_shape", prior_shape)
    scale = priors["prior_scale"] = options.positive_number("prior_scale", prior_scale)
    draws, evidence = _run(LinearGibbs(X, y, prior, shape, scale), X, y, 1, iter_warmup, iter_sampling, seed)
    return LinearModelFit(draws, evidence, priors, 1, Regressors(X, y))


@checked_call
def gibbs_probit(
    X: ArrayLike,
    y: ArrayLike,
    *,
    prior_mean: ArrayLike = 0.0,
    prior_covariance: ArrayLike = 100.0,
    chains: int = _CHAINS,
    iter_warmup: int = 1000,
    iter_sampling: int = 10_000,
    seed: int | None = 1,
) -> ProbitModelFit:
    """Gibbs sampling of the regression y ~ bernoulli(Phi(X beta)), with Chib's estimate of its evidence.

    `X` has a row for each 0 or 1 in `y`. The prior is beta ~ normal(`prior_mean`, `prior_covariance`), as in
    `gibbs_linear`. Each of the `chains` discards `iter_warmup` draws and keeps `iter_sampling`, and `seed`
    fixes them. Returns a `ProbitModelFit`.
    """
    X, y = _design(X, y, prior_mean, prior_covariance)
    if (wrong := np.flatnonzero((y != 0) & (y != 1))).size:
        raise DataError(f"`y` must hold only 0 and 1, but element {wrong[0] + 1} is {y[wrong[0]]:g}")
    prior, priors = normal_prior(prior_mean, prior_covariance, X.shape[1])
    chains = options.whole_number("chains", chains, 1, 1000)
    draws, evidence = _run(ProbitGibbs(X, y, prior), X, y, chains, iter_warmup, iter_sampling, seed)
    return ProbitModelFit(draws, evidence, priors, chains, Regressors(X, y))


def chib(density: Density, plan: Plan) -> Estimate:
    """Sample until the tolerance is reached and the chains have mixed, or the budget is spent."""
    if not is_structured(density):
        raise UsageError("the method `chib` needs a Stan program")
    with READING:
        likelihood = likelihood_of(density.structure.graph, density.structure.roles.is_likelihood, density)
    regression = read_regression(density, likelihood)
    sampler = regression.sampler
    sampler.warm_up(plan.random, _CHAINS, plan.iter_warmup or _WARMUP)
    batches = [sampler.advance(plan.random, _SLICE)]
    first = np.concatenate(batches[0].draws)
    constant = regression.log_constant(first[:: len(first) // _CHECKS])
    wanted, kept = plan.iter_sampling, max(1, _MOST_KEPT // first.size)
    while True:
        while len(batches) * _SLICE < wanted and not plan.out_of_time():
            batches.append(sampler.advance(plan.random, _SLICE))
            if len(batches) > kept:
                batches[-kept - 1] = batches[-kept - 1]._replace(draws=np.empty((_CHAINS, 0, first.shape[1])))
        whole = Batch(*(np.concatenate(parts, axis=1) for parts in zip(*batches, strict=True)))
        estimate = _estimate(sampler, whole, regression.names)
        value, error, problems = estimate.value + constant, estimate.std_error or 0.0, estimate.problems
        plan.report(f"{whole.log_terms.size} draws: log integral {value:.4f} ± {error:.2g}", error)
        if (
            (error <= plan.target and not problems)
            or plan.out_of_time()
            or 2 * whole.log_terms.size > _MOST_DRAWS
        ):
            break
        growth = min(max(1.2 * (error / plan.target) ** 2, 2.0 if problems else 1.3), 8.0)
        wanted = min(math.ceil(wanted * growth), _MOST_DRAWS // _CHAINS)
    form = "probit" if likelihood.is_probit else "linear"
    notes = (f"the program is a {form} regression; {whole.log_terms.size:,} Gibbs draws",)
    return replace(estimate, value=value, problems=(*problems, *plan.shortfall(error)), notes=notes)


def _ordinate(log_terms: FloatArray) -> tuple[float, float]:
    """The logarithm of the terms' mean, and its standard error."""
    ordinate = log_mean_exp(log_terms)
    terms = np.exp(log_terms - ordinate)
    variance = variance_of_mean(terms[0]) if len(terms) == 1 else diagnostics.variance_of_mean(terms)
    return ordinate, math.sqrt(variance) if variance >= 0 else math.inf


def _convergence(log_numerator: float, log_terms: FloatArray, value: float) -> Convergence | None:
    def early(share: float) -> tuple[float, float]:
        ordinate, error = _ordinate(convergence.first(log_terms, share))
        return log_numerator - ordinate, error

    return convergence.running("Gibbs draws", log_terms.size, 50 * len(log_terms), value, early)


def from_ordinates(log_numerator: float, log_terms: FloatArray) -> Estimate:
    """Chib's identity, where the ordinate is the mean of terms, given as (chains, draws)."""
    ordinate, error = _ordinate(log_terms)
    problems: tuple[str, ...] = ()
    if (
        log_terms.max() - ordinate > math.log(0.01 * log_terms.size)
        and (k := smoothed(log_terms.ravel())[1]) > K_LIMIT
    ):
        problems = (
            f"a few draws decide the ordinate (Pareto k is {k:.2f}): run longer, or use another method",
        )
    record = partial(_convergence, log_numerator, log_terms, log_numerator - ordinate)
    return Estimate(log_numerator - ordinate, error, problems, convergence=record)


def with_credible_error(estimate: Estimate) -> Estimate:
    """The estimate from a run of the user's length, with a problem added if its error is too large to be accurate."""
    if (error := estimate.std_error or 0.0) <= LARGEST_CREDIBLE_ERROR:
        return estimate
    problem = f"a standard error of {error:.2g} is too large to be accurate: raise `iter_sampling`"
    return replace(estimate, problems=(*estimate.problems, problem))


def _estimate(sampler: LinearGibbs | ProbitGibbs, batch: Batch, names: Sequence[str]) -> Estimate:
    estimate = from_ordinates(sampler.log_numerator, batch.log_terms)
    return replace(
        estimate, problems=(*mixing_problems(np.concatenate(batch.draws), names), *estimate.problems)
    )


def _run(
    sampler: LinearGibbs | ProbitGibbs,
    X: FloatArray,
    y: FloatArray,
    chains: int,
    warmup: object,
    count: object,
    seed: object,
) -> tuple[FloatArray, EvidenceResult]:
    warmup = options.whole_number("iter_warmup", warmup, 0, 10**7 // chains)
    count = options.whole_number("iter_sampling", count, 100, 10**7 // chains)
    seed = options.seed_or_random(seed)
    random = np.random.default_rng(salted(seed, np.array([sampler.log_numerator])))
    sampler.warm_up(random, chains, warmup)
    batch = sampler.advance(random, count)
    names = [*(f"beta[{j + 1}]" for j in range(len(sampler.prior.mean))), "sigma_sq"]
    estimate = with_credible_error(_estimate(sampler, batch, names[: batch.draws.shape[2]]))
    evidence = evidence_from(estimate, PriorMass(0.0), "chib", math.inf)
    settings = {"chains": chains, "iter_warmup": warmup, "iter_sampling": count}
    source = Provenance(seed, settings=settings, data_hash=data_hash({"X": X, "y": y}))
    return np.concatenate(batch.draws), replace(
        evidence,
        observations=independent(y, "mass" if isinstance(sampler, ProbitGibbs) else "density"),
        provenance=source,
    )


def _design(
    X: ArrayLike, y: ArrayLike, mean: ArrayLike, covariance: ArrayLike
) -> tuple[FloatArray, FloatArray]:
    require_paired(X=(X, "nk"), y=(y, "n"), prior_mean=(mean, "k"), prior_covariance=(covariance, "kk"))
    X, y = numbers("X", X), numbers("y", y)
    if X.ndim != 2 or y.shape != X.shape[:1] or not X.size:
        raise DataError(
            f"`X` must be a matrix with a row for each of `y`; the shapes are {X.shape}, {y.shape}"
        )
    return X, y


def normal_prior(mean: ArrayLike, covariance: ArrayLike, k: int) -> tuple[Normal, dict[str, Any]]:
    """And the same as keywords, with the mean as a vector and the covariance as a matrix."""
    centre = numbers("prior_mean", mean)
    if centre.shape not in ((), (k,)):
        raise UsageError(f"`prior_mean` must be one number, or {k}: one for each column of `X`")
    prior = Normal(centre * np.ones(k), covariance_factor("prior_covariance", covariance, k))
    spread = np.array(covariance, float)
    return prior, {
        "prior_mean": prior.mean,
        "prior_covariance": spread if spread.ndim == 2 else spread * np.eye(k),
    }
