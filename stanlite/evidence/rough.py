"""A first value for a large model, in case the budget ends before any estimator has one."""

import math

import numpy as np

from stanlite.evidence.plan import Plan
from stanlite.evidence.posterior.survey import ROUGH
from stanlite.inference.nuts.chain import Chain
from stanlite.numerics.deadlines import Deadline
from stanlite.numerics.starts import find_start
from stanlite.protocols import POSTERIOR, Density

_SHARE = 0.1  # Of the time.
_WARMUP, _DRAWS, _DEPTH = 30, 10, 3


@np.errstate(all="ignore")
def offer_rough_value(density: Density, plan: Plan) -> None:
    """The mean log density of a very short chain, plus the entropy of a normal with the scales that its gradients show.

    A mode would not do, as that of a hierarchy is at the bottom of its funnel.
    """
    plan.load_sampler()
    random, deadline = np.random.default_rng(0), Deadline(_SHARE * plan.seconds_left())
    start = find_start(density, 0.5 if plan.inits is None else plan.inits, random, POSTERIOR)
    chain = Chain(density, start, random, max_treedepth=_DEPTH, deadline=deadline)
    chain.warm_up(_WARMUP, adapt_metric=False)
    draws = chain.draw(_DRAWS, gradients=True, at_least=2)
    assert draws.gradients is not None
    entropy = np.log(math.tau * math.e / np.maximum(np.square(draws.gradients).mean(axis=0), 1e-4)).sum() / 2
    plan.offer(float(draws.statistic("lp__").mean() + entropy), None, "laplace", ROUGH.format("few draws"))
