"""The time that `calibrate` takes on a small regression, how often it fails a right model, and what it catches.

python -m benchmarks.workflow.calibration [--seeds N]
"""

import argparse
import time
from typing import Any

import numpy as np

import stanlite

ROWS = 30
CODE = """
data { int N; vector[N] x; vector[N] y; real scale; }
parameters { real a; real b; real<lower=0> sigma; }
model { a ~ normal(0, 1); b ~ normal(0, scale); sigma ~ lognormal(0, 0.5); y ~ normal(a + b * x, sigma); }
"""
NULL = """
data { int N; vector[N] y; }
parameters { real a; real<lower=0> sigma; }
model { a ~ normal(0, 1); sigma ~ lognormal(0, 0.5); y ~ normal(a, sigma); }
"""


def report(name: str, models: Any, **settings: Any) -> None:
    began = time.perf_counter()
    found = stanlite.calibrate(models, **settings)
    verdict = "passed" if found.passed else "FAILED"
    print(f"{name:<56}{verdict}  p {found.p_value:<10.2g}{time.perf_counter() - began:5.1f} s", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--seeds", type=int, default=0, help="also count false alarms over so many seeds")
    parser.add_argument("--replicates", type=int, default=50, help="for each of those seeds")
    arguments = parser.parse_args()
    x, y = np.random.default_rng(1).normal(size=(2, ROWS))
    effect, null = (
        stanlite.Model(code=CODE, data={"x": x, "y": y, "scale": 0.5}),
        stanlite.Model(code=NULL, data={"y": y}),
    )
    pair, wider = {"null": null, "effect": effect}, effect.update_data({"scale": 1.0})
    heavy = stanlite.Model(code=CODE.replace("y ~ normal(", "y ~ student_t(5, "), data=effect.data)
    if not arguments.seeds:
        report("posterior, 1,000 replicates", effect)
        report("Bayes factor, 1,000 replicates", pair)
        report("posterior, simulated with Student's t (5) errors", effect, simulator=heavy)
        report("Bayes factor, simulated with twice the prior's scale", pair, simulator={"effect": wider})
    for name, models in (("posterior", effect), ("Bayes factor", pair)) if arguments.seeds else ():
        values = np.array(
            [
                stanlite.calibrate(models, arguments.replicates, seed).p_value
                for seed in range(arguments.seeds)
            ]
        )
        alarms = ", ".join(f"{(values <= level).sum()} at a level of {level}" for level in (0.01, 0.05, 0.2))
        print(
            f"{name}: false alarms in {arguments.seeds} seeds of {arguments.replicates} replicates: {alarms}",
            flush=True,
        )


if __name__ == "__main__":
    main()
