"""How the time and memory of one evaluation of the hyperparameters' marginal density grow with the groups."""

import time
import tracemalloc
from argparse import Namespace
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import special

import stanlite
from benchmarks.hierarchies import runs, simulated
from benchmarks.hierarchies.scale import PROGRAMS
from stanlite.evidence.methods.inla.joint import structured_field
from stanlite.inference.nested_laplace.field.marginal import FieldMarginal
from stanlite.inference.nested_laplace.field.particles import Particles
from stanlite.inference.nested_laplace.hyperparameters import find_modes
from stanlite.numerics.deadlines import Deadline

SIZES, LANES, REPEATS = (2_000, 20_000), 32, 15
GROUPS = """
data {{ int N; int J; array[N] int g; vector[N] x; {outcome} y; }}
parameters {{ real a; real b; real<lower=0> tau; vector[J] z; }}
model {{ a ~ normal(0, 2); b ~ normal(0, 2); tau ~ exponential(1); z ~ std_normal(); y ~ {family}; }}
"""
PREDICTOR = "a + b * x + tau * z[g]"


def models(size: int) -> Iterator[tuple[str, stanlite.Model]]:
    random, group = np.random.default_rng(1), np.repeat(np.arange(size), 5)
    x = random.normal(size=len(group))
    eta = 0.3 + 0.5 * x + random.normal(size=size)[group]
    data: dict[str, Any] = {"N": len(group), "J": size, "g": group + 1, "x": x}
    normal = GROUPS.format(outcome="vector[N]", family=f"normal({PREDICTOR}, 1)")
    yield "Normal groups", stanlite.Model(code=normal, data=data | {"y": random.normal(eta)})
    binary = GROUPS.format(outcome="array[N] int", family=f"bernoulli_logit({PREDICTOR})")
    yield (
        "Binary groups",
        stanlite.Model(code=binary, data=data | {"y": random.binomial(1, special.expit(eta))}),
    )
    yield "Poisson series", stanlite.Model(PROGRAMS / "poisson_series.stan", simulated.poisson_series(size))


def costs(model: stanlite.Model) -> tuple[float, float]:
    """The median seconds of one unbiased estimate near the mode; and the most megabytes held, with the set-up."""
    density, random = model._density, np.random.default_rng(1)
    names = density.structure.field().names

    def prepared() -> FieldMarginal:
        field = structured_field(density, names)
        return FieldMarginal(field, np.zeros(field.subspace.size), True)

    marginal = prepared()
    mode = find_modes(marginal, np.zeros((1, marginal.dim)), random, Deadline(600))[0].normal
    marginal.tune([mode], random)
    if isinstance((correction := marginal.correction).rule, Particles):  # As many particles at either size.
        rule = Particles(marginal.field, LANES, marginal.field.subspace.size // 100)
        marginal.correction = type(correction)(
            correction.name, rule, LANES, rule.cost, correction.search, correction.tilt
        )
    seconds = []
    for theta in mode.at(random.standard_normal((REPEATS, 1, marginal.dim))):
        began = time.process_time()
        marginal.estimates(theta, random)
        seconds.append(time.process_time() - began)
    tracemalloc.start()
    _held = prepared()
    marginal.estimates(mode.mean[None], random)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return float(np.median(seconds)), peak / 2**20


def report(arguments: Namespace) -> None:
    runs.print_header(
        f"One estimate of the marginal, for {SIZES[0]:,} and {SIZES[1]:,} groups (aim: ratios of 15 and 12)",
        *("Model", "ms", "ms", "Ratio", "MB", "MB", "Ratio"),
    )
    for (name, small), (_, large) in zip(*map(models, SIZES), strict=True):
        (time_1, memory_1), (time_2, memory_2) = costs(small), costs(large)
        runs.print_row(
            name, 1e3 * time_1, 1e3 * time_2, time_2 / time_1, memory_1, memory_2, memory_2 / memory_1
        )
