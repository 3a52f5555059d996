"""Time to the first gradient as a program grows, against CmdStan's compile: `python -m benchmarks.large_programs`.

Times are CPU seconds, in a process that has compiled a small program of each kind. It needs CmdStan, GCC
and stanli, which checks the gradients of the small sizes.
"""

import argparse
import os
import statistics
import tempfile
import time
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import stanlite
from benchmarks.peers.builds import Builder
from benchmarks.peers.processes import Failure
from stanlite.data.writers import to_json

# `a` and `b` index parameters. `c` is a constant of the statement's own, so that no two are alike.
_VECTOR = (
    "y ~ normal(p[{a}] + p[{b}] * x, s + {c});",
    "z ~ bernoulli_logit(p[{a}] * x + {c} * p[{b}]);",
    "p[{a}] ~ student_t(4, {c} * p[{b}], s);",
    "k ~ poisson_log(p[g] * {c} + p[{a}]);",
    "t = {c} * tanh(t) + p[{a}] * p[{b}];",
    "for (n in 1:N) target += log_mix(0.3, normal_lpdf(y[n] | p[{a}], s), normal_lpdf(y[n] | t, {c}));",
    "if (p[{a}] > {c}) target += -square(p[{b}] - t); else target += -log1p_exp(p[{a}]);",
    "v = {c} * v + p[{a}] * x;",
    "y ~ cauchy(v + X * p * {c}, s);",
    "s ~ gamma(1 + {c}, exp(p[{a}]));",
)
_SCALAR = (
    "t = {c} * tanh(t) + p[{a}] * p[{b}];",
    "y[{a}] ~ normal(t + p[{b}], s + {c});",
    "z[{a}] ~ bernoulli_logit({c} * p[{b}] - t);",
    "if (p[{a}] > {c}) target += -square(p[{b}] - t); else target += -log1p_exp(p[{a}]);",
)
_HEAD = """data { int N; vector[N] x, y; matrix[N, 20] X; array[N] int z, k, g; }
parameters { vector[20] p; real<lower=0> s; }
"""
_POINT = np.full(21, 0.1)


def statements(kinds: Sequence[str], count: int) -> str:
    random = np.random.default_rng(count)
    order = random.permutation(np.arange(count) % len(kinds))
    lines = [
        kinds[kind].format(a=a, b=b, c=round(random.uniform(0.1, 0.9), 6))
        for kind, (a, b) in zip(order, random.integers(1, 21, (count, 2)), strict=True)
    ]
    return _HEAD + "\n".join(["model { real t = s; vector[N] v = x;", *lines, "}"])


def doubling_tree(levels: int) -> str:
    lines = ["real f0(real u, vector p) { return tanh(u * p[1]); }"]
    lines += [
        f"real f{k}(real u, vector p) {{ return 0.{k} * f{k - 1}(u + p[{k}], p) - f{k - 1}(u / 2, p); }}"
        for k in range(1, levels + 1)
    ]
    return "\n".join(["functions {", *lines, "}", _HEAD, f"model {{ s ~ normal(f{levels}(s, p) / 9, 1); }}"])


# Each with its small and its large size.
PROGRAMS: dict[str, tuple[Callable[[int], str], int, int]] = {
    "scalar": (partial(statements, _SCALAR), 200, 2000),
    "vector": (partial(statements, _VECTOR), 200, 2000),
    "tree": (doubling_tree, 10, 20),
}


def _data() -> dict[str, Any]:
    random, N = np.random.default_rng(1), 50
    data = {"N": N, "X": random.normal(size=(N, 20)), "x": random.normal(size=N), "y": random.normal(size=N)}
    return data | {"z": random.integers(2, size=N), "k": random.poisson(2, N), "g": random.integers(1, 21, N)}


def _first_gradient(code: str, scratch: Path) -> tuple[float, Any]:
    """Each text gets a constant of its own, so that no cache knows it."""
    code = code.replace("model {", f"model {{ target += {np.random.default_rng().uniform()};")
    start = time.process_time()
    _, gradient = stanlite.Model(code=code, data=scratch / "data.json").log_density_gradient(_POINT)
    return time.process_time() - start, gradient


def _compile_seconds(program: Path, options: argparse.Namespace) -> tuple[float, bool]:
    """CmdStan's, and whether it came to an end."""
    try:
        return Builder(options.work, options.limit).build(program, again=True).compile_seconds, True
    except Failure as failure:
        if "CPU time limit" not in str(failure):
            raise
        return options.limit, False


def _row(name: str, options: argparse.Namespace, scratch: Path) -> str:
    import stanli

    write, *sizes = PROGRAMS[name]
    _first_gradient(write(sizes[0] // 10), scratch)
    turns = [[_first_gradient(write(size), scratch) for size in sizes] for _ in range(options.repeats)]
    _, expected = stanli.Model(stan_code=write(sizes[0]), data=_data()).log_prob_grad(_POINT)
    if not np.allclose(turns[0][0][1], expected, rtol=1e-7):
        raise SystemExit(f"the gradient of the {name} program differs from stanli's")
    small, large = (statistics.median(turn[at][0] for turn in turns) for at in (0, 1))
    (program := scratch / f"{name}.stan").write_text(write(sizes[1]))
    theirs, ended = _compile_seconds(program, options)
    return (
        f"| {name}, {sizes[0]:,} and {sizes[1]:,} | {small:.2f} s | {large:.2f} s | {large / small:.1f} "
        f"| {'over ' * (not ended)}{theirs:.0f} s | {'under ' * (not ended)}{large / theirs:.2f} |"
    )


def main(scratch: Path) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=PROGRAMS, default=list(PROGRAMS))
    parser.add_argument("--work", type=Path, default=Path("build/benchmark"), help="keeps CmdStan's builds")
    parser.add_argument(
        "--limit", type=int, default=150, help="CPU seconds after which CmdStan's compile is stopped"
    )
    parser.add_argument("--repeats", type=int, default=3)
    options = parser.parse_args()
    os.environ["STANLITE_CACHE_DIR"] = str(scratch / "cache")
    (scratch / "data.json").write_text(to_json(_data()))
    print("| program | small | large | large ÷ small | CmdStan's compile of the large | ours ÷ that |")
    print("| --- " * 6 + "|")
    for name in options.only:
        print(_row(name, options, scratch), flush=True)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        main(Path(temporary))
