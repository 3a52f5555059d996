"""How soon Ctrl-C is obeyed, and how far `max_seconds` is overrun: python benchmarks/interrupts.py [PART ...]

Each case first runs undisturbed, for a few seconds at most, to find the longest stretch in which no signal is
heard. It is then interrupted at several moments. It needs POSIX signals.
"""

import os
import signal
import sys
import tempfile
import threading
import time
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import suppress
from functools import partial
from unittest import mock

import numpy as np
from scipy import sparse

import stanlite
from stanlite import MixedModel, latent
from stanlite.numerics.sparse_cholesky import Pattern
from stanlite_runtime.jit import machine
from stanlite_runtime.stopping import is_busy

ENDLESS = "real z = 0; while (x > 1) z = sin(z + x);"
SLOW = """data { int N; } parameters { vector[5] x; }
model { real z = 0; for (i in 1:N) z = sin(z + x[1]); x ~ normal(z / 100, [1, 10, 0.1, 3, 1]'); }"""
PROBIT = """data { int N; matrix[N, 4] X; array[N] int y; } parameters { vector[4] beta; }
model { beta ~ normal(0, 5); y ~ bernoulli(Phi(X * beta)); }"""
WALK = """data { int N; array[N] int y; } parameters { real<lower=0> s; vector[N] u; }
model { s ~ exponential(1); u[1] ~ std_normal(); u[2:] ~ normal(u[:N - 1], s); y ~ poisson_log(u); }"""
BUDGET = 2.0
LONGEST_RUN = 2.5
MOMENTS = (0.2, 0.6)  # As shares of the undisturbed run.
TICK = 0.01

Case = tuple[str, Callable[[], object]]


def interrupted(work: Callable[[], object], after: float) -> tuple[float, float, float, float]:
    """Seconds: of the run; the longest with no signal heard; from Ctrl-C until it ends, and until all is idle."""
    heard, pressed = [time.monotonic()], []

    def hear(*_: object) -> None:
        heard.append(time.monotonic())
        if not pressed and heard[-1] > heard[0] + after:
            pressed.append(heard[0] + after)
            raise KeyboardInterrupt

    signal.signal(signal.SIGALRM, hear)
    signal.setitimer(signal.ITIMER_REAL, TICK, TICK)
    with suppress(KeyboardInterrupt):
        try:
            work()
        finally:
            signal.setitimer(signal.ITIMER_REAL, 0)
    returned = time.monotonic()
    while is_busy():
        time.sleep(0.001)
    moment = pressed[0] if pressed else returned
    return moment - heard[0], np.diff(heard).max(initial=0), returned - moment, time.monotonic() - moment


def report(name: str, work: Callable[[], object]) -> None:
    runs = [interrupted(work, LONGEST_RUN)]
    runs += [interrupted(work, share * runs[0][0]) for share in MOMENTS]
    print("{:28}{:7.1f}{:7.2f}{:9.2f}{:7.2f}".format(name, *np.max(runs, axis=0)), flush=True)


def densities() -> Iterator[Case]:
    endless = stanlite.Model(code=f"parameters {{ real x; }} model {{ {ENDLESS} x ~ normal(z, 1); }}")
    data = stanlite.Model(code=f"data {{ real x; }} transformed data {{ {ENDLESS} }}", data={"x": 0})
    slow = slow_model()
    endless.optimize(inits=0), endless.log_density([0.0])  # To compile.
    yield "sample", partial(slow.sample, iter_warmup=0, iter_sampling=10**5)
    with ProcessPoolExecutor(1) as pool:
        yield "sample, on a pool", lambda: on_pool(slow, pool)
    yield "a batch of a million", partial(slow.log_density, np.ones((10**6, 5)))
    yield "endless density", partial(endless.log_density, [2.0])
    yield "endless density, sample", partial(endless.sample, inits={"x": 2.0})
    yield "endless density, optimize", partial(endless.optimize, inits={"x": 2.0})
    yield "a density that turns slow", turning_slow()
    yield "endless transformed data", partial(data.with_data, {"x": 2})


def turning_slow() -> Callable[[], object]:
    """It is quick at the first points, so it then runs on the main thread."""
    loops = "real z = 0; if (x > 1) for (i in 1:N) for (j in 1:N) z = sin(z + x); target += z;"
    code = f"data {{ int N; }} parameters {{ real x; }} model {{ {loops} }}"
    model = stanlite.Model(code=code, data={"N": 200_000})
    model.log_density([[0.0]])  # To compile.
    return lambda: [model.log_density(points) for points in ([[0.0]] * 100, [[2.0]] * 100)]


def on_pool(model: stanlite.Model, pool: ProcessPoolExecutor) -> None:
    """It returns only when the worker is free again."""
    try:
        model.sample(iter_sampling=10**5, executor=pool)
    finally:
        pool.submit(int).result()


def slow_model() -> stanlite.Model:
    quick = stanlite.Model(code=SLOW, data={"N": 1})
    quick.evidence(tolerance=0.1)  # To compile.
    return quick.with_data({"N": 20_000})


def estimators() -> Iterator[Case]:
    random = np.random.default_rng(1)
    X = random.normal(size=(100_000, 4))
    y = (X.sum(axis=1) / 4 > random.normal(size=len(X))).astype(int)
    probit = stanlite.Model(code=PROBIT, data={"N": 50, "X": X[:50], "y": y[:50]})
    for method in ("auto", "bridge", "importance", "ikde", "chib", "laplace", "quadrature", "smc", "ti"):
        probit.evidence(method, tolerance=0.1)  # To compile.
        for n in (300, len(X)):  # The one reaches the later stages, and the other makes each step long.
            model = probit.with_data({"N": n, "X": X[:n], "y": y[:n]})
            yield f"{method}, N = {n}", partial(model.evidence, method)
    counts = random.poisson(np.exp(1 + np.sin(np.arange(50_000) / 20)))
    walk = stanlite.Model(code=WALK, data={"N": 50, "y": counts[:50]})
    walk.evidence("inla", tolerance=0.1)
    for n in (300, len(counts)):
        yield f"inla, N = {n}", partial(walk.with_data({"N": n, "y": counts[:n]}).evidence, "inla")


def lattice(side: int, dimensions: int) -> sparse.coo_array:
    line = graph = sparse.diags_array([1.0, 1.0], offsets=[-1, 1], shape=(side, side))
    for _ in range(dimensions - 1):
        graph = sparse.kronsum(graph, line)
    return sparse.coo_array(graph)


def latent_models() -> Iterator[Case]:
    def fit(graph: sparse.coo_array) -> None:
        counts = np.random.default_rng(1).poisson(3, graph.shape[0])
        latent.fit(counts, {"x": latent.Besag(graph, sum_to_zero=False)}, latent.Poisson())

    fit(lattice(4, 2))  # To compile.
    yield "latent.fit, 400 x 400", partial(fit, lattice(400, 2))
    cube = lattice(40, 3)
    matrix = sparse.tril(7 * sparse.eye_array(cube.shape[0]) - cube)
    pattern = Pattern(cube.shape[0], matrix.row, matrix.col)
    yield "sparse factor of a cube", lambda: pattern.factor(matrix.data[None]).selected_inverse()


def mixed_models() -> Iterator[Case]:
    random = np.random.default_rng(1)

    def make(q: int) -> MixedModel:
        return MixedModel(np.ones((q, 1)), random.normal(size=q), kinship=np.eye(q) + 0.1, prior_covariance=1)

    model = make(200)
    model.sample(iter_sampling=10)  # To compile.
    yield "mixed model, 3,000 effects", partial(make, 3000)
    yield "mixed model, sample", partial(model.sample, iter_sampling=10**6, thin=100)
    yield "mixed model, evidence", partial(model.evidence, tolerance=1e-5)


def compile_delays() -> tuple[float, float]:
    """The signal comes while LLVM is at work on a long program."""
    terms = " ".join(f"y ~ student_t({3 + n}, x[{n + 1}], exp(x[{n + 2}]));" for n in range(100))
    code = f"data {{ int N; vector[N] y; }} parameters {{ vector[101] x; }} model {{ {terms} }}"
    model, plain, pressed = stanlite.Model(code=code, data={"N": 1, "y": [0.0]}), machine.object_code, []
    executable = model._density.executable(gradient=True)

    def press() -> None:
        pressed.append(time.monotonic())
        os.kill(os.getpid(), signal.SIGINT)

    def object_code(text: str, light: bool) -> bytes:
        threading.Timer(0.1, press).start()
        return plain(text, light)

    with (
        tempfile.TemporaryDirectory() as cache,
        mock.patch.dict(os.environ, STANLITE_CACHE_DIR=cache),
        mock.patch.object(machine, "object_code", object_code),
    ):
        with suppress(KeyboardInterrupt):
            _ = executable.module
        returned = time.monotonic()
        while is_busy():
            time.sleep(0.001)
    return returned - pressed[0], time.monotonic() - pressed[0]


def overruns() -> None:
    slow, began = slow_model(), time.perf_counter()
    slow.log_density_gradient(np.ones((100, 5)))
    each = 10 * (time.perf_counter() - began)
    print(f"\nseconds with max_seconds={BUDGET:g}, where a gradient takes {each:.2f} ms")
    for method in ("auto", "ikde", "smc"):
        began = time.perf_counter()
        slow.evidence(method, max_seconds=BUDGET)
        print(f"{method:28}{time.perf_counter() - began:7.1f}", flush=True)


def main(parts: list[str]) -> None:
    signal.signal(signal.SIGINT, signal.default_int_handler)
    warnings.simplefilter("ignore")
    groups = {"densities": densities, "evidence": estimators, "latent": latent_models, "mixed": mixed_models}
    known = [*groups, "compile", "budget"]
    if set(parts) - set(known):
        sys.exit(f"the parts are {', '.join(known)}")
    print(f"{'most seconds':28}{'run':>7}{'deaf':>7}{'returns':>9}{'idle':>7}")
    for part in parts or known:
        if part == "compile":
            print("{:42}{:9.2f}{:7.2f}".format("a long compile", *compile_delays()))
        elif part == "budget":
            overruns()
        else:
            for case in groups[part]():
                report(*case)


if __name__ == "__main__":
    main(sys.argv[1:])
