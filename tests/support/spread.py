"""Models, and functions for workers to run, for the tests of executors."""

import itertools
import threading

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
GROUPED = """
data { int N; int J; array[N] int group; array[N] int y; }
parameters { real a; real<lower=0> s; vector[J] u; }
model { a ~ normal(0, 1); s ~ lognormal(0, 0.5); u ~ normal(0, s); y ~ poisson_log(a + u[group]); }
"""
# Runs agree only while the clock decides nothing, however busy the machine is.
UNHURRIED = {"max_seconds": 1e6}
FAULTY = """data { int N; } parameters { real x; }
model { x ~ normal(0, 1);
  if (x > 2.5) fatal_error("too far, with N = ", N); }"""
ENDLESS = """parameters { real x; }
model { real z = 0; while (x > 3.3) z = sin(z + x); x ~ normal(z, 1); }"""


def regression(size=20, seed=0):
    random = np.random.default_rng(seed)
    x = random.normal(size=size)
    return stanlite.Model(code=CODE, data={"N": size, "x": x, "y": 1 + x + random.normal(size=size)}, seed=3)


def grouped_counts(groups=40):
    """A model for which `auto` chooses `inla`."""
    random, group = np.random.default_rng(0), np.repeat(np.arange(groups), 3)
    y = random.poisson(np.exp(1 + random.normal(0, 0.5, groups))[group])
    return stanlite.Model(code=GROUPED, data={"N": len(y), "J": groups, "group": group + 1, "y": y})


def assert_same_draws(fit, other):
    np.testing.assert_array_equal(fit.unconstrained_draws, other.unconstrained_draws)
    np.testing.assert_equal(fit.method_variables(), other.method_variables())
    np.testing.assert_array_equal(fit.inv_metric, other.inv_metric)


def start_counting():
    """Makes this process count the kernels that it generates or loads, and the size of each part that it is given."""
    from stanlite.compiler import execution
    from stanlite.inference.remote.payloads import Store

    seen = execution.__dict__.setdefault("seen", {})
    if not seen:
        cached, add = execution.cached, Store.add

        def noted(key, generate):
            seen["kernels"].append(generate.__self__.has_gradient)
            return cached(key, generate)

        def counted(store, blobs):
            seen["parts"].extend((digest, len(blob)) for digest, blob in blobs.items())
            add(store, blobs)

        execution.cached, Store.add = noted, counted
    seen.update(kernels=[], parts=[])


def counts():
    from stanlite.compiler import execution

    return execution.seen


_stalled = threading.Event()


def stall_in_task(number):
    """Makes this process do the work of that many tasks, and never hand the last one's back."""
    from stanlite.inference.remote import tasks

    plain, done = tasks.dumps, itertools.count(1)

    def dumps(*arguments):
        if next(done) == number:
            _stalled.set()
            threading.Event().wait()
        return plain(*arguments)

    tasks.dumps = dumps


def is_stalled():
    return _stalled.is_set()


def tasks_running():
    from stanlite.inference.remote import tasks

    return len(tasks._running)
