"""What curves and subsets cost, in evidences of the same model: `python -m benchmarks.workflow.costs`."""

import time
from collections.abc import Callable
from typing import Any

import numpy as np

import stanlite
from benchmarks.workflow.conjugate import simulated

_LOGISTIC = """
data { int N; int K; matrix[N, K] X; array[N] int y; }
parameters { real a; vector[K] b; }
model { a ~ normal(0, 2); b ~ normal(0, 1); y ~ bernoulli_logit(a + X * b); }
"""
_MIXED = """
data { int N; int K; int J; matrix[N, K] X; array[N] int group; vector[N] y; }
parameters { real a; vector[K] b; real<lower=0> tau; real<lower=0> sigma; vector[J] u; }
model {
  a ~ normal(0, 2); b ~ normal(0, 1); tau ~ normal(0, 1); sigma ~ normal(0, 2); u ~ normal(0, tau);
  y ~ normal(a + X * b + u[group], sigma);
}
"""
_RANGES = {"0.1 to 30": np.geomspace(0.1, 30, 20), "0.5 to 4": np.geomspace(0.5, 4, 20)}


def models() -> dict[str, stanlite.Model]:
    random = np.random.default_rng(1)
    X, group = random.standard_normal((1000, 4)), np.arange(1000) % 100
    linear = X @ [0.5, 0.2, 0, -0.3]
    y = linear + 0.6 * random.standard_normal(100)[group] + random.standard_normal(1000)
    return {
        "normal, 100 rows": simulated().model,
        "logistic, 1,000 rows": stanlite.Model(
            code=_LOGISTIC, data={"X": X, "y": 1 * (linear > random.logistic(size=1000))}
        ),
        "mixed, 100 groups": stanlite.Model(code=_MIXED, data={"X": X, "y": y, "group": group + 1, "J": 100}),
    }


def seconds(model: stanlite.Model, work: Callable[[stanlite.Model, int], Any], repeats: int = 5) -> float:
    """The median, after a run that compiles. Each run reads the model's structure afresh."""
    found = []
    for seed in range(repeats + 1):
        fresh, began = model.with_data(model.data), time.perf_counter()
        if not work(fresh, seed).reliable:
            raise SystemExit("a result is not reliable")
        found.append(time.perf_counter() - began)
    return float(np.median(found[1:]))


def main() -> None:
    print("model                 scales     evidence  curve  ratio  hypothesis  its curve  ratio")
    for name, model in models().items():
        one = seconds(model, lambda m, seed: m.evidence(seed=seed))
        test = seconds(model, lambda m, seed: m.hypothesis("b[2] == 0", seed=seed))
        for label, values in _RANGES.items():
            curve, tested = (
                seconds(
                    model, lambda m, seed, h=h, values=values: m.sensitivity("b", values, h, seed=seed), 3
                )
                for h in (None, "b[2] == 0")
            )
            print(
                f"{name:22}{label:11}{one:6.2f} s{curve:5.2f} s{curve / one:7.1f}{test:10.2f} "
                f"s{tested:9.2f} s{tested / test:7.1f}"
            )
    print("predictors  subsets  seconds  largest error  largest z  verdict")
    for size in (10, 16):
        case, began = simulated(size), time.perf_counter()
        found = case.model.inclusion("b")
        spent, error = time.perf_counter() - began, np.abs(found.log_bayes_factor - case.inclusion())
        print(
            f"{size:10}{len(found.subsets):9}{spent:9.1f}{error.max():15.4f}{(error / found.std_error).max():11.1f} "
            f" {found.verdict}"
        )


if __name__ == "__main__":
    main()
