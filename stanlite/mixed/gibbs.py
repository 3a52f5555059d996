"""The Gibbs sampler of the mixed model, and Chib's evidence from its sweeps."""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from stanlite.errors import InferenceError, UsageError
from stanlite.evidence.methods.chib.estimator import from_ordinates
from stanlite.mixed.rotation import Rotation
from stanlite.numerics import options
from stanlite.protocols import FloatArray
from stanlite.results import diagnostics
from stanlite.results.evidence import Estimate

PRECISIONS = ("tau_u", "tau_e")
_NUMBERS_AT_A_TIME = 2**16  # They stay in the cache, and Ctrl-C is heard between the calls.
_SPREAD_OF_STARTS = 1.5  # In the log precisions.


class Sweeps(NamedTuple):
    """For each sweep, the two precisions and the rates of the conditionals that they were drawn from."""

    precisions: FloatArray
    rates: FloatArray


@cache
def _kernel() -> Callable[..., bool]:
    from stanlite_runtime.jit.native import compile_routine
    from stanlite_runtime.mixed_model import sweeps

    return compile_routine(sweeps)


def starting_precisions(inits: object, chains: int) -> list[dict[str, float]]:
    """Each chain's starting precisions. `inits` is None, one mapping, or one for each chain."""
    each: Any = inits if isinstance(inits, list | tuple) else [{} if inits is None else inits] * chains
    if len(each) != chains or not all(isinstance(one, Mapping) for one in each):
        raise UsageError(f"`inits` must map `tau_u` and `tau_e` to numbers, or be a list of {chains} that do")
    for one in each:
        options.refuse_unknown(list(map(str, one)), PRECISIONS, "`inits`")
    return [{name: options.positive_number(name, value) for name, value in one.items()} for one in each]


class Sampler:
    """Chains side by side. Each has its own generators, so its draws do not depend on how they are batched."""

    def __init__(self, model: Rotation, starts: list[dict[str, float]], random: np.random.Generator) -> None:
        self.model, typical = model, model.typical_precisions()
        # The kernel squares the design, so its coefficients are first made about independent and standard.
        self._centre, self._root, _ = model.marginal_coefficients(*typical)
        change = np.eye(model.p + 1)
        change[:-1] = np.column_stack([self._root, -self._centre])
        along, rest, prior = (rows @ change for rows in (model.along, model.rest, model.prior))
        parts = (model.singular, along.T, rest, rest.T @ rest, prior.T @ prior)
        self._table = np.concatenate([part.ravel() for part in parts])
        self._work = np.zeros(2 * rest.size + 3 * model.q)
        self._generators = [chain.spawn(2) for chain in random.spawn(len(starts))]
        self._states = []
        for start, (normals, _) in zip(starts, self._generators, strict=True):
            drawn = dict(
                zip(PRECISIONS, typical * np.exp(normals.uniform(-1, 1, 2) * _SPREAD_OF_STARTS), strict=True)
            )
            self._states.append(
                np.array([*(drawn | start).values(), *(prior.rate for prior in model.priors)])
            )
        self.done = 0

    def advance(self, count: int, draws: FloatArray | None = None, thin: int = 1) -> Sweeps:
        """`count` sweeps of each chain. `draws`, of (chains, kept, p + q), receives beta and u.

        If it has received any, Ctrl-C only ends the sweeps early.
        """
        precisions, rates = sweeps = Sweeps(*np.empty((2, len(self._states), count, 2)))
        finished = 0
        try:
            for rows in self._batches(count):
                for chain in range(len(self._states)):
                    block = self._sweep(chain, precisions[chain, rows], rates[chain, rows])
                    if draws is not None:
                        kept, first = block[-rows.start % thin :: thin], -(-rows.start // thin)
                        self._restore_effects(kept, draws[chain, first : first + len(kept)])
                finished = rows.stop
        except KeyboardInterrupt:
            if draws is None or not finished:
                raise
            return Sweeps(precisions[:, :finished], rates[:, :finished])
        return sweeps

    def _sweep(self, chain: int, precisions: FloatArray, rates: FloatArray) -> FloatArray:
        """Fills one chain's records, and gives its effects in the kernel's basis."""
        model, state, (normals, gammas) = self.model, self._states[chain], self._generators[chain]
        precisions[:] = gammas.standard_gamma(model.shapes, precisions.shape)
        block = normals.standard_normal((len(rates), model.p + model.q))
        if not _kernel()(
            self._table, self._work, block, precisions, rates, state, model.p, model.q, len(block)
        ):
            raise _breakdown(state)
        precisions /= rates
        if not (np.isfinite(precisions) & (precisions > 0)).all():
            raise _breakdown(state)
        self.done += len(block)
        return block

    def _restore_effects(self, block: FloatArray, draws: FloatArray) -> None:
        p = self.model.p
        draws[:, :p] = block[:, :p] @ self._root.T + self._centre
        np.matmul(block[:, p:], self.model.basis.T, out=draws[:, p:])

    def _batches(self, count: int) -> Iterator[slice]:
        step = max(_NUMBERS_AT_A_TIME // (self.model.p + self.model.q), 128)
        return (slice(start, min(start + step, count)) for start in range(0, count, step))


def _breakdown(state: FloatArray) -> InferenceError:
    return InferenceError(
        f"the sampler ran out of accuracy after tau_u = {state[0]:.3g} and tau_e = {state[1]:.3g}",
        hint="start nearer the data's own scale, or rescale the data",
    )


def chib_estimate(model: Rotation, sweeps: Sweeps) -> Estimate:
    """The block's conditional is exact, so beta* and u* cancel from the identity and leave p(y | tau*)."""
    logs = np.log(sweeps.precisions)
    star = np.exp(np.median(logs, axis=(0, 1)))
    shapes, rates = np.array(model.priors).T
    log_numerator = model.log_marginal(*star) + _log_gamma(star, shapes, rates).sum()
    estimate = from_ordinates(float(log_numerator), _log_gamma(star, model.shapes, sweeps.rates).sum(axis=2))
    problems = []
    for name, r_hat in zip(PRECISIONS, map(_r_hat, np.moveaxis(logs, 2, 0)), strict=True):
        if not r_hat <= diagnostics.R_HAT_LIMIT:
            problems.append(f"R-hat is {r_hat:.3f} for {name}, so the chains have not mixed: run longer")
    notes = (f"{logs.size // 2:,} Gibbs sweeps",)
    return replace(estimate, problems=(*problems, *estimate.problems), notes=notes)


def _r_hat(draws: FloatArray) -> float:
    return diagnostics.r_hat(draws[:, :: math.ceil(draws.shape[1] / 5000)])


def _log_gamma(x: FloatArray, shape: FloatArray, rate: FloatArray) -> FloatArray:
    return np.asarray(shape * np.log(rate) - special.gammaln(shape) + (shape - 1) * np.log(x) - rate * x)
