"""A first value in case the budget ends before any estimator has one."""

import math

import numpy as np

from stanlite.errors import StanliteError
from stanlite.evidence.plan import Plan
from stanlite.inference.nuts.chain import Chain
from stanlite.numerics.landscape import landscape_of
from stanlite.numerics.starts import find_start
from stanlite.numerics.step_limits import within_usual_steps
from stanlite.protocols import POSTERIOR, Density

ROUGH = "the work stopped before any check, so this is only a rough value from the first {}"
_SHARE = 0.1  # Of the time.
_WARMUP, _DRAWS, _DEPTH = 30, 10, 2
_LEEWAY = 10  # Of a solver's steps.


@np.errstate(all="ignore")
def offer_rough_value(density: Density, plan: Plan) -> None:
    """The mean log density of a very short chain, plus the entropy of a normal with the scales that its gradients show.

    A mode would not do, as that of a hierarchy is at the bottom of its funnel.
    """
    if plan.so_far:
        return
    random, deadline = np.random.default_rng(0), plan.deadline.part(_SHARE)
    try:
        start = find_start(density, 0.5 if plan.inits is None else plan.inits, random, POSTERIOR)
        limited = within_usual_steps(density, start[None], _LEEWAY)
        chain = Chain(limited, start, random, max_treedepth=_DEPTH, deadline=deadline)
        if not chain.is_late:
            chain.warm_up(_WARMUP, adapt_metric=False)
        draws = chain.draw(_DRAWS, gradients=True, at_least=2)
    except StanliteError:  # The estimator will meet any fault of the program's, and report it.
        return
    assert draws.gradients is not None
    precisions = np.square(draws.gradients).mean(axis=0)
    for block in landscape_of(density).blocks:  # The draws are too few for each coordinate to have its own.
        precisions[block.positions] = precisions[block.positions].mean()
    entropy = np.log(math.tau * math.e / np.maximum(precisions, 1e-4)).sum() / 2
    plan.offer(float(draws.statistic("lp__").mean() + entropy), None, "laplace", ROUGH.format("few draws"))
