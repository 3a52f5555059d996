"""How the cost of `explain`, which builds the factor graph and reads it, grows with the data and the program.

Run `python benchmarks/structure.py`. Times are CPU seconds, the least of three runs.
"""

import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

import stanlite

Case = tuple[str, dict[str, Any]]
REGRESSION = """
data {{ int N; int J; matrix[N, 5] X; vector[N] y; array[N] int g; }}
parameters {{ vector[5] b; vector[J] u; real<lower=0> s; real<lower=0> t; real<lower=0, upper=1> p; }}
model {{ b ~ normal(0, 1); u ~ normal(0, t); s ~ normal(0, 1); t ~ normal(0, 1); {} }}
"""
MIXTURE = (
    "for (n in 1:N) target += log_mix(p, normal_lpdf(y[n] | X[n] * b, s), normal_lpdf(y[n] | u[g[n]], s));"
)


def rows(likelihood: str, n: int) -> Case:
    random = np.random.default_rng(0)
    data = {"X": random.normal(size=(n, 5)), "y": random.normal(size=n), "g": 1 + np.arange(n) // 10}
    return REGRESSION.format(likelihood), data | {"J": n // 10}


def calls(depth: int) -> Case:
    functions = ["real f0(real m, vector y) { return normal_lpdf(y | m, 1); }"]
    functions += [f"real f{k + 1}(real m, vector y) {{ return f{k}(m + 0.01, y); }}" for k in range(depth)]
    blocks = f"data {{ vector[3] y; }} parameters {{ real m; }} model {{ m ~ normal(0, 1); target += f{depth}(m, y); }}"
    return f"functions {{ {' '.join(functions)} }} {blocks}", {"y": [1.0, 2.0, 3.0]}


CASES: dict[str, tuple[Callable[[int], Case], tuple[int, ...]]] = {
    "rows of a mixed model": (partial(rows, "y ~ normal(X * b + u[g], s);"), (10**3, 10**4, 10**5, 10**6)),
    "rows of a mixture, in a loop": (partial(rows, MIXTURE), (10**3, 10**4, 10**5)),
    "steps of a recursion": (
        partial(rows, "real e = 0; for (n in 1:N) { e = y[n] - p * e - b[1]; e ~ normal(0, s); }"),
        (100, 1000, 10_000),
    ),
    "depth of calls": (calls, (3, 30, 300)),
}


def seconds(code: str, data: dict[str, Any]) -> float:
    model = stanlite.Model(code=code, data=data)
    start = time.process_time()
    model.explain()
    return time.process_time() - start


if __name__ == "__main__":
    for name, (make, sizes) in CASES.items():
        times = [min(seconds(*make(size)) for _ in range(3)) for size in sizes]
        print(
            name,
            *(f"{size:,}: {each:.3f} s" for size, each in zip(sizes, times, strict=True)),
            sep="; ",
            end="; ",
        )
        print(f"at most {max(np.divide(times[1:], times[:-1])):.1f} times for 10 times the size", flush=True)
