"""How stanlite scales with cores and data: `python -m benchmarks.scaling`.

Each row is a ratio within one run: the median of the repeats, with their range. `chains` and `threads` go by the
wall clock, so they need two idle cores; the rest go by CPU time. Memory is read from Linux's /proc.
"""

import argparse
import multiprocessing
import os
import statistics
import tempfile
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import stanlite
from benchmarks import simulate

PROGRAMS = Path(__file__).with_name("programs")
_SHORTEST_TIMING = 0.2

_REDUCED = """
functions {
  vector absorb(real t, vector amount, real rate) { return [-amount[1], amount[1] - rate * amount[2]]'; }
  real people(array[] vector y, int start, int end, array[] real times, vector rate, real sigma) {
    real total = 0;
    for (n in start:end)
      total += normal_lpdf(y[n - start + 1] | ode_rk45(absorb, [1, 0]', 0, times, rate[n])[:, 2], sigma);
    return total;
  }
}
data { int N; array[8] real times; array[N] vector[8] y; }
parameters { vector<lower=0>[N] rate; real<lower=0> sigma; }
model {
  rate ~ lognormal(0, 1);
  sigma ~ exponential(1);
  target += reduce_sum(people, y, 1, times, rate, sigma);
}
"""


class Row(NamedTuple):
    measure: str
    target: str
    ratios: list[float]


def _seconds(work: Callable[[], object], clock: Callable[[], float]) -> float:
    """Of one call, from as many as fill the shortest timing."""
    start, calls = clock(), 0
    while (spent := clock() - start) < _SHORTEST_TIMING or not calls:
        work()
        calls += 1
    return spent / calls


def _speed_ups(work: Callable[[int], object], repeats: int) -> list[float]:
    one, two = partial(work, 1), partial(work, 2)
    return [_seconds(one, time.perf_counter) / _seconds(two, time.perf_counter) for _ in range(repeats)]


def _logistic(N: int) -> stanlite.Model:
    return stanlite.Model(PROGRAMS / "logistic.stan", simulate.logistic(np.random.default_rng(1), N))


def chains(repeats: int) -> Iterator[Row]:
    model = _logistic(20_000)
    model.sample(seed=1, chains=1, iter_warmup=100, iter_sampling=10)
    ratios = _speed_ups(lambda cores: model.sample(seed=1, parallel_chains=cores), repeats)
    yield Row("four chains: speed on two cores over one", "at least 1.8", ratios)


def _gradient(model: stanlite.Model, threads: int) -> Any:
    return model.log_density_gradient(np.full(model.dim, 0.1), threads=threads)


def threads(repeats: int) -> Iterator[Row]:
    curves = {"N": 200, "times": np.arange(1.0, 9), "y": np.random.default_rng(1).uniform(0, 0.4, (200, 8))}
    models = {f"logistic, N = {N:,}": _logistic(N) for N in (10**5, 10**6)}
    models["reduce_sum of 200 ODEs"] = stanlite.Model(code=_REDUCED, data=curves)
    for name, model in models.items():
        one, two = (np.hstack(_gradient(model, count)) for count in (1, 2))
        if not np.allclose(one, two, rtol=1e-9):
            raise SystemExit(f"one thread and two disagree on {name}")
        ratios = _speed_ups(partial(_gradient, model), repeats)
        yield Row(f"gradient, {name}: speed on two threads over one", "", ratios)


class _Cost(NamedTuple):
    first_gradient: float
    gradient: float
    peak_bytes: int
    plain_read: float  # What the processor's caches alone do to the time of a gradient.


def _cost_of(data: Path) -> _Cost:
    """For a new process, whose peak is then that of these data."""
    _gradient(_logistic(100), 1)
    baseline, start = _memory("VmRSS"), time.process_time()
    model = stanlite.Model(PROGRAMS / "logistic.stan", data)
    _gradient(model, 1)
    first = time.process_time() - start
    each = _seconds(partial(_gradient, model, 1), time.process_time)
    peak, same_size = _memory("VmHWM") - baseline, np.ones(data.stat().st_size // 8)
    return _Cost(first, each, peak, _seconds(same_size.max, time.process_time))


def _memory(field: str) -> int:
    return 1024 * int(Path("/proc/self/status").read_text().partition(f"{field}:")[2].split()[0])


def rows(repeats: int) -> Iterator[Row]:
    _gradient(_logistic(100), 1)  # So that no process below compiles.
    spawn = multiprocessing.get_context("spawn")
    with (
        tempfile.TemporaryDirectory() as folder,
        ProcessPoolExecutor(1, spawn, max_tasks_per_child=1) as pool,
    ):
        files = {N: Path(folder, f"{N}.npz") for N in (10**5, 10**6)}
        for N, file in files.items():
            data: dict[str, Any] = simulate.logistic(np.random.default_rng(1), N)
            np.savez(file, **data)
        size = files[10**6].stat().st_size
        pairs = [[pool.submit(_cost_of, file).result() for file in files.values()] for _ in range(repeats)]
    for at, name in enumerate(("time to first gradient", "time of a gradient", "peak memory above baseline")):
        ratios = [large[at] / small[at] for small, large in pairs]
        yield Row(f"logistic, N = 1,000,000 over 100,000: {name}", "at most 12", ratios)
    ratios = [large.plain_read / small.plain_read for small, large in pairs]
    yield Row("for comparison: time of NumPy's `max` over as many bytes", "", ratios)
    ratios = [large.peak_bytes / size for _, large in pairs]
    yield Row("logistic, N = 1,000,000: peak memory above baseline over the data's size", "at most 3", ratios)


MEASURES = {measure.__name__: measure for measure in (chains, threads, rows)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--measure", nargs="+", choices=MEASURES, default=list(MEASURES))
    parser.add_argument("--repeats", type=int, default=3)
    arguments = parser.parse_args()
    print("| measure | ratio | range | target |\n| --- | --- | --- | --- |")
    for name in arguments.measure:
        for measure, target, ratios in MEASURES[name](arguments.repeats):
            spread = f"{min(ratios):.2f} to {max(ratios):.2f}"
            print(f"| {measure} | {statistics.median(ratios):.2f} | {spread} | {target} |", flush=True)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as empty_cache:
        os.environ["STANLITE_CACHE_DIR"] = empty_cache
        main()
