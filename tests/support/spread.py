"""Models, and functions for workers to run, for the tests of executors."""

import numpy as np

import stanlite

# Its transformed data are random, so a worker must not draw them afresh.
CODE = """
data { int N; vector[N] x; vector[N] y; }
transformed data { real shift = normal_rng(0, 1); }
parameters { real a; real b; real<lower=0> s; }
model { a ~ normal(shift, 2); b ~ normal(0, 2); s ~ exponential(1); y ~ normal(a + b * x, s); }
generated quantities { real next = normal_rng(a, s); }
"""
FAULTY = """data { int N; } parameters { real x; }
model { x ~ normal(0, 1);
  if (x > 2.5) fatal_error("too far, with N = ", N); }"""
ENDLESS = """parameters { real x; }
model { real z = 0; while (x > 3.3) z = sin(z + x); x ~ normal(z, 1); }"""


def regression(size=20, seed=0):
    random = np.random.default_rng(seed)
    x = random.normal(size=size)
    return stanlite.Model(code=CODE, data={"N": size, "x": x, "y": 1 + x + random.normal(size=size)}, seed=3)


def assert_same_draws(fit, other):
    np.testing.assert_array_equal(fit.unconstrained_draws, other.unconstrained_draws)
    np.testing.assert_equal(fit.method_variables(), other.method_variables())
    np.testing.assert_array_equal(fit.inv_metric, other.inv_metric)


def start_counting():
    """Makes this process count the kernels that it generates, and the size of each part that it is given."""
    from stanlite.compiler import execution
    from stanlite.inference.remote.parcels import Store

    seen = execution.__dict__.setdefault("seen", {})
    if not seen:
        generate, add = execution.generate, Store.add
        execution.generate = lambda *a, **k: (seen["kernels"].append(k["gradient"]), generate(*a, **k))[1]
        Store.add = lambda store, blobs: (seen["sizes"].extend(map(len, blobs.values())), add(store, blobs))[
            1
        ]
    seen.update(kernels=[], sizes=[])


def counts():
    from stanlite.compiler import execution

    return execution.seen


def tasks_running():
    from stanlite.inference.remote import tasks

    return len(tasks._running)
