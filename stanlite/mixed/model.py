"""The linear mixed model, as users meet it."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from stanlite.calls import checked_call
from stanlite.data.labels import axes_of, named_axis, require_same_order
from stanlite.errors import UsageError, warn
from stanlite.evidence.methods.chib.estimator import normal_prior, with_credible_error
from stanlite.evidence.normalisation import evidence_from
from stanlite.evidence.plan import make_plan
from stanlite.evidence.seeds import salted
from stanlite.mixed import design
from stanlite.mixed.gibbs import PRECISIONS, Sampler, Sweeps, chib_estimate, starting_precisions
from stanlite.mixed.kinship import Kinship, read_kinship
from stanlite.mixed.rotation import rotate
from stanlite.mixed.variational import ascend
from stanlite.numerics import options
from stanlite.observations import independent
from stanlite.progress import Activity, shown_as
from stanlite.protocols import FloatArray
from stanlite.results.evidence import Estimate, EvidenceResult, PriorMass
from stanlite.results.mixed_fits import Design, MixedFit
from stanlite.results.variational_fit import Gamma, VariationalFit
from stanlite_runtime.stopping import interruptibly

_VAGUE = (0.001, 0.001)
_PRIORS = ("prior_mean", "prior_covariance", "prior_tau_u", "prior_tau_e")
_MOST_NUMBERS = 2**30
_MOST_SWEEPS = 2**24  # In all chains.
_CHAINS, _WARMUP, _SLICE = 4, 1000, 2500
_FLAT = "the flat prior of `beta` is improper, so there is no evidence: give `prior_covariance`"


class MixedModel:
    """The linear mixed model y = X beta + Z u + e, with u ~ normal(0, K / tau_u) and e ~ normal(0, I / tau_e).

    `y` has the responses, `X` the fixed effects' columns or None, and `Z` the random effects', dense or sparse.
    K is `kinship`, or the inverse of `kinship_inverse`: an array, a data frame, or the path of a CSV table with
    a header. By default it is the identity, and so is `Z`.

    beta has a flat prior unless `prior_covariance` is given, as one variance, a variance for each column, or a
    matrix; its prior is then normal about `prior_mean`. `prior_tau_u` and `prior_tau_e` are the (shape, rate)
    of each precision's gamma prior.
    """

    @checked_call
    def __init__(
        self,
        X: ArrayLike | None,
        y: ArrayLike,
        Z: ArrayLike | None = None,
        *,
        kinship: object = None,
        kinship_inverse: object = None,
        prior_mean: ArrayLike | None = None,
        prior_covariance: ArrayLike | None = None,
        prior_tau_u: Sequence[float] = _VAGUE,
        prior_tau_e: Sequence[float] = _VAGUE,
    ) -> None:
        related = read_kinship(kinship, kinship_inverse)
        priors = prior_mean, prior_covariance, prior_tau_u, prior_tau_e
        self._set(design.from_arrays(X, y, Z, related), related, *priors)

    @classmethod
    @checked_call
    def from_frame(
        cls,
        data: object,
        response: str,
        *,
        random: str | Sequence[str],
        fixed: str | Sequence[str] = (),
        categorical: str | Sequence[str] = (),
        intercept: bool = True,
        kinship: object = None,
        kinship_inverse: object = None,
        **priors: Any,
    ) -> MixedModel:
        """A `MixedModel` of the column `response` of `data`, which is a data frame or a mapping of columns.

        The `random` columns share their levels, as sire and dam do. A `fixed` column is categorical if it is
        not numeric, or is named in `categorical`. `intercept` adds a column of ones. `kinship`,
        `kinship_inverse` and the keywords in `priors` are those of `MixedModel`.
        """
        options.refuse_unknown(priors, _PRIORS, "`MixedModel.from_frame`")
        model, related = cls.__new__(cls), read_kinship(kinship, kinship_inverse)
        model._set(
            design.from_frame(data, response, fixed, random, categorical, intercept, related),
            related,
            **priors,
        )
        return model

    def _set(
        self,
        matrices: Design,
        kinship: Kinship | None,
        prior_mean: ArrayLike | None = None,
        prior_covariance: ArrayLike | None = None,
        prior_tau_u: object = _VAGUE,
        prior_tau_e: object = _VAGUE,
    ) -> None:
        prior, p = None, len(matrices.fixed)
        if prior_covariance is not None:
            axes = [*axes_of("prior_mean", prior_mean), *axes_of("prior_covariance", prior_covariance)]
            require_same_order([named_axis("X", matrices.fixed), *axes])
            prior, _ = normal_prior(0.0 if prior_mean is None else prior_mean, prior_covariance, p)
        elif prior_mean is not None:
            raise UsageError("`prior_mean` needs `prior_covariance`, without which the prior is flat")
        self._design = replace(matrices, kinship_digest=kinship.digest if kinship else "")
        self._is_flat = prior is None and p > 0
        gammas = _gamma("prior_tau_u", prior_tau_u), _gamma("prior_tau_e", prior_tau_e)
        self._rotation = interruptibly(
            partial(rotate, matrices, kinship.root if kinship else None, prior, gammas)
        )
        self.fixed, self.levels = matrices.fixed, matrices.levels

    @property
    def X(self) -> FloatArray:
        """The design matrix of the fixed effects, with a column for each of `fixed`."""
        return self._design.X.copy()

    @property
    def Z(self) -> FloatArray:
        """The design matrix of the random effects, with a column for each of `levels`."""
        return np.asarray(self._design.Z.toarray())

    def __repr__(self) -> str:
        model = self._rotation
        return (
            f"<stanlite.MixedModel of {model.n} observations, {model.p} fixed and {model.q} random effects>"
        )

    @checked_call
    def sample(
        self,
        *,
        chains: int = _CHAINS,
        iter_warmup: int = _WARMUP,
        iter_sampling: int = 10_000,
        thin: int = 1,
        inits: Mapping[str, float] | Sequence[Mapping[str, float]] | None = None,
        seed: int | None = 1,
        show_progress: bool | None = None,
    ) -> MixedFit:
        """Draw from the posterior by Gibbs sampling, and return a `MixedFit`.

        Each of the `chains` discards `iter_warmup` sweeps, then runs `iter_sampling` and keeps one in `thin`.
        `inits` has the starting `tau_u` and `tau_e`, for all chains or for each. `seed` fixes the draws, and
        `show_progress` turns the display on or off. After Ctrl-C it gives the finished draws, with a warning,
        if there are any.
        """
        chains = options.whole_number("chains", chains, 1, 1000)
        warmup = options.whole_number("iter_warmup", iter_warmup, 0, _MOST_SWEEPS // chains)
        count = options.whole_number("iter_sampling", iter_sampling, 1, _MOST_SWEEPS // chains)
        thin, seed = options.whole_number("thin", thin, 1), options.seed_or_random(seed)
        shape = chains, -(-count // thin), self._rotation.p + self._rotation.q + 2
        if math.prod(shape) > _MOST_NUMBERS:
            raise UsageError(f"the draws would take {math.prod(shape) / 2**27:.0f} GiB", hint="raise `thin`")
        sampler, draws = self._sampler(starting_precisions(inits, chains), seed), np.empty(shape)
        with Activity("Gibbs sampling", show_progress, total=chains * (warmup + count)) as progress:
            progress.count(lambda: sampler.done)
            sampler.advance(warmup)
            progress.say("warm-up done")
            sweeps = sampler.advance(count, draws[..., :-2], thin)
        kept, interrupted = sweeps.precisions[:, ::thin], sweeps.precisions.shape[1] < count
        draws = draws[:, : kept.shape[1]]
        draws[..., -2:] = kept**-0.5
        source = self._design.provenance(
            seed, chains=chains, iter_warmup=warmup, iter_sampling=count, thin=thin
        )
        fit = MixedFit(self._design, draws, source, partial(self._evidence_of, sweeps), interrupted)
        for message in fit._interruption():
            warn(message)
        return fit

    @shown_as("evidence")
    @checked_call
    def evidence(
        self,
        *,
        tolerance: float = 0.003,
        seed: int | None = 1,
        max_seconds: float | None = None,
        show_progress: bool | None = None,
    ) -> EvidenceResult:
        """Chib's estimate of the log marginal likelihood, as an `EvidenceResult`. No draws are kept.

        It runs until the standard error is `tolerance`, or `max_seconds` have passed. `seed` fixes the sweeps,
        and `show_progress` turns the display on or off.
        """
        plan = make_plan(tolerance, seed := options.seed_or_random(seed), max_seconds, 1)
        sampler = self._sampler(starting_precisions(None, _CHAINS), seed)
        sampler.advance(_WARMUP)
        parts, wanted, most = [sampler.advance(_SLICE)], 4.0, _MOST_SWEEPS // (2 * _CHAINS * _SLICE)
        while True:
            while len(parts) < min(wanted, most) and not plan.out_of_time():
                parts.append(sampler.advance(_SLICE))
            sweeps = Sweeps(*(np.concatenate(each, axis=1) for each in zip(*parts, strict=True)))
            estimate = chib_estimate(self._rotation, sweeps)
            error = estimate.std_error or 0.0
            plan.report(f"{sweeps.rates.size // 2} sweeps: {estimate.value:.4f} ± {error:.2g}", error)
            if (error <= plan.target and estimate.reliable) or plan.out_of_time() or len(parts) >= most:
                found = self._result(replace(estimate, problems=(*estimate.problems, *plan.shortfall(error))))
                source = self._design.provenance(seed, tolerance=tolerance, max_seconds=max_seconds)
                return replace(found, provenance=source)
            wanted *= min(max(1.2 * (error / plan.target) ** 2, 1.3 if estimate.reliable else 2.0), 16.0)

    @checked_call
    def variational(
        self,
        factors: str = "joint",
        *,
        tolerance: float = 1e-5,
        max_iterations: int = 100_000,
        inits: Mapping[str, float] | None = None,
    ) -> VariationalFit:
        """Approximate the posterior by coordinate-ascent variational Bayes, and return a `VariationalFit`.

        With `factors="joint"` beta and u share one factor, and with "split" each has its own. It stops when the
        means and variances change by less than the relative `tolerance`, or after `max_iterations`. `inits` has
        the starting `tau_u` and `tau_e`.
        """
        factors = options.one_of("factors", factors, ("joint", "split"))
        tolerance = options.positive_number("tolerance", tolerance)
        most = options.whole_number("max_iterations", max_iterations, 1)
        typical = dict(zip(PRECISIONS, self._rotation.typical_precisions(), strict=True))
        start = np.array(list((typical | starting_precisions(inits, 1)[0]).values()))
        fit = ascend(self._design, self._rotation, factors, start, tolerance, most)
        for message in fit.warnings:
            warn(message)
        return fit

    def _sampler(self, starts: list[dict[str, float]], seed: int | None) -> Sampler:
        model = self._rotation
        salt = np.array([model.log_marginal(*model.typical_precisions())])
        # Drawing normals is half of a sweep's cost, and this is NumPy's fastest generator.
        return Sampler(model, starts, np.random.Generator(np.random.SFC64(salted(seed, salt))))

    def _evidence_of(self, sweeps: Sweeps) -> EvidenceResult:
        return self._result(with_credible_error(chib_estimate(self._rotation, sweeps)))

    def _result(self, estimate: Estimate) -> EvidenceResult:
        prior = PriorMass(None, notes=(_FLAT,)) if self._is_flat else PriorMass(0.0)
        return replace(
            evidence_from(estimate, prior, "chib", math.inf),
            observations=independent(self._design.y, "density"),
        )


def _gamma(name: str, given: object) -> Gamma:
    if not isinstance(given, list | tuple | np.ndarray) or np.shape(np.array(given, object)) != (2,):
        raise UsageError(f"`{name}` must be a pair (shape, rate), not {given!r}")
    return Gamma(*(options.positive_number(name, number) for number in given))
