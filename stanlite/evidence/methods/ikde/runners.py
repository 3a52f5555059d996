"""What samples the restricted models of `ikde`."""

from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from stanlite.evidence.plan import Plan
from stanlite.evidence.posterior.health import DIVERGENCE_LIMIT
from stanlite.evidence.posterior.modes import Mode
from stanlite.evidence.posterior.tuning import RETUNING, adapt_deltas
from stanlite.inference.nuts.chain import Chain
from stanlite.protocols import Density, FloatArray

FEWEST_DRAWS = 200  # Once time is up.
_LARGEST_DENSE_METRIC = 600


class Run(NamedTuple):
    """One chain's unconstrained draws of the free coordinates, a row each, and how many diverged."""

    points: FloatArray
    divergent: int = 0


class Runner(Protocol):
    """Samples a restricted model. Several threads may call it at once, and once time is up it may stop short."""

    def __call__(self, free: NDArray[np.bool_], point: FloatArray, draws: int, seed: int) -> Run:
        """Warm up one new chain and give `draws` draws, with the coordinates not `free` fixed as in `point`.

        The density on the free coordinates is the full one, Jacobian included. The fixed coordinates always
        come first. Where there are none, `point` means nothing; otherwise it is a good start. The seed is
        below 2**31.
        """


class NativeRunner:
    """NUTS with a mask, which needs no compile. Its metric is the full run's conditional covariance."""

    def __init__(self, density: Density, plan: Plan, mode: Mode) -> None:
        self._density, self._plan, self._factor = density, plan, mode.proposal.factor
        self._adapt_deltas = adapt_deltas(plan, [mode])

    def __call__(self, free: NDArray[np.bool_], point: FloatArray, draws: int, seed: int) -> Run:
        plan = self._plan
        chain = Chain(
            self._density,
            point,
            np.random.default_rng(seed),
            free=free,
            inverse_metric=self._conditional_covariance(free),
            max_treedepth=plan.max_treedepth,
            deadline=plan.deadline,
        )
        for adapt_delta in self._adapt_deltas:
            chain.warm_up(plan.iter_warmup or RETUNING, adapt_delta=adapt_delta, adapt_metric=False)
            made = chain.draw(draws, at_least=FEWEST_DRAWS)
            divergent = int(made.statistic("divergent__").sum())
            if divergent <= DIVERGENCE_LIMIT * draws or plan.out_of_time():
                break
        return Run(made.points, divergent)

    def _conditional_covariance(self, free: NDArray[np.bool_]) -> FloatArray:
        if self._factor.ndim == 1:
            return self._factor[free] ** 2
        block = self._factor[np.ix_(free, free)]  # Cholesky's trailing block conditions on all before it.
        return np.asarray(block @ block.T if len(block) <= _LARGEST_DENSE_METRIC else (block**2).sum(axis=1))
