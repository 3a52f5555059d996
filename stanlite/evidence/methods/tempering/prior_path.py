"""The path to the posterior from the prior, through the power posteriors."""

import math
from functools import partial

import numpy as np

from stanlite.errors import InferenceError
from stanlite.evidence.methods.tempering.particles import Move, Particles
from stanlite.evidence.plan import Plan
from stanlite.evidence.posterior import health
from stanlite.evidence.posterior.modes import Mode
from stanlite.inference.nuts.chain import Chain
from stanlite.numerics.proposals.elliptical import fit_proposal
from stanlite.protocols import Density, FloatArray, Weights
from stanlite.results import diagnostics
from stanlite.results.chains import ChainDraws

_ADAPT_DELTAS = (0.9, 0.99)
_WARMUP = 500
_TRIAL_DRAWS = 1000
_BURN_IN = 20
_MOST_THINNING = 32
_WORST_R_HAT = 1.05
_OTHER_PATH = 'use `path="reference"`'


def _trial(
    prior: Density, plan: Plan, points: FloatArray, adapt_delta: float, random: np.random.Generator
) -> tuple[Chain, ChainDraws]:
    start = points[random.integers(len(points))]
    chain = Chain(prior, start, random, max_treedepth=plan.max_treedepth, deadline=plan.deadline)
    chain.warm_up(plan.iter_warmup or _WARMUP, adapt_delta=adapt_delta)
    return chain, chain.draw(_TRIAL_DRAWS, at_least=100)


class PriorPath:
    """NUTS draws the prior, which need not be normalised."""

    def __init__(self, density: Density, prior: Density, plan: Plan, mode: Mode) -> None:
        self._density, self._prior, self._plan = density, prior, plan
        for adapt_delta in _ADAPT_DELTAS if plan.adapt_delta is None else (plan.adapt_delta,):
            trial = partial(_trial, prior, plan, mode.points, adapt_delta)
            try:
                trials = plan.workers.map(trial, plan.random.spawn(health.PIECES))
            except InferenceError as error:
                problem = "the prior cannot be sampled, and may be improper"
                raise InferenceError(problem, error.location, _OTHER_PATH) from error
            divergent = np.concatenate([draws.statistic("divergent__") for _, draws in trials])
            self._diverges = divergent.mean() > health.DIVERGENCE_LIMIT
            if not self._diverges or plan.out_of_time():
                break
        self._tuned = min((chain for chain, _ in trials), key=lambda chain: chain.step_size)
        length = min(len(draws) for _, draws in trials)
        self._draws = np.stack([draws.points[:length] for _, draws in trials])
        effective = min(diagnostics.ess_bulk(self._draws[..., i]) for i in range(density.dim))
        self._thin = math.ceil(min(1 + len(divergent) / effective, _MOST_THINNING)) if effective > 0 else 1

    def draw(self, random: np.random.Generator, count: int) -> FloatArray:
        chains, draws, _ = self._draws.shape
        chain = Chain(
            self._prior,
            self._draws[random.integers(chains), random.integers(draws)],
            random,
            inverse_metric=self._tuned.inverse_metric,
            step_size=self._tuned.step_size,
            max_treedepth=self._plan.max_treedepth,
        )
        thin = 1 if self._plan.out_of_time() else self._thin
        return chain.draw((_BURN_IN + count) * thin, thin=thin).points[_BURN_IN:]

    def at(self, points: FloatArray, temperature: float) -> Particles:
        if not temperature:
            terms, scores = self._prior.terms_and_gradients(points, Weights())
            full = self._density.terms(points, Weights())
            loglike = np.where(full[:, 0] > -np.inf, full[:, 2], -np.inf)
            return Particles.cleaned(points, terms[:, 0], scores, loglike)
        terms, scores = self._density.terms_and_gradients(points, Weights(likelihood=temperature))
        return Particles.cleaned(points, terms[:, 0], scores, terms[:, 2])

    def move(self, particles: Particles, step: float) -> Move:
        return Move(fit_proposal(particles.points, particles.scores).factor, step)

    def unconstrained(self, points: FloatArray) -> FloatArray:
        return points

    def problems(self) -> list[str]:
        if self._diverges:
            return [
                "transitions diverged under the prior, which may be a funnel or reach where the program rejects, "
                f"so its draws may miss part of it: {_OTHER_PATH}"
            ]
        for i, name in enumerate(self._density.coordinate_names):
            if not (r_hat := diagnostics.r_hat(self._draws[..., i])) <= _WORST_R_HAT:
                return [
                    f"R-hat is {r_hat:.2f} for {name} under the prior, which may be improper, heavy-tailed or "
                    f"of several modes: {_OTHER_PATH}"
                ]
        return []
