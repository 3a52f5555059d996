"""stanlite, CmdStan and stanli behind one face. Times are CPU seconds, and gradients are looped in native code."""

import ctypes
import subprocess
import time
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple, Protocol

import numpy as np

import stanlite
from benchmarks.peers.processes import Failure
from stanlite.protocols import FloatArray


class Gradients(NamedTuple):
    seconds: float
    value: float
    gradient: FloatArray


class Run(NamedTuple):
    seconds: float
    parameters: FloatArray  # (chains, draws, constrained scalars)


class Contender(Protocol):
    dim: int

    def gradients(self, point: FloatArray, calls: int) -> Gradients:
        """The same gradient `calls` times. The value drops constants, as Stan's does."""

    def sample(self, seed: int, chains: int, iterations: int) -> Run:
        """Default NUTS on one thread, with `iterations` each of warm-up and draws, and generated quantities."""


def _timed_loop(loop: Callable[..., int], calls: int, *arguments: int | FloatArray) -> float:
    addresses = [ctypes.c_void_p(a.ctypes.data if isinstance(a, np.ndarray) else a) for a in arguments]
    start = time.thread_time()
    failed = loop(ctypes.c_long(calls), *addresses)
    seconds = time.thread_time() - start
    if failed:
        raise Failure("the point is rejected")
    return seconds


class Stanlite:
    def __init__(self, program: Path, data: Path, loops: ctypes.CDLL) -> None:
        self._model, self._loops = stanlite.Model(program, data), loops
        # The sampler's kernel, which keeps the constants that the peers drop.
        self._kernel = self._model._density.kernel(gradient=True)
        self.dim = self._model.dim
        self.uses_sufficient_statistics = self._model._density.uses_sufficient_statistics

    def gradients(self, point: FloatArray, calls: int) -> Gradients:
        gradient, kernel = np.empty(self.dim), self._kernel
        arguments = kernel.address, kernel.context, point, np.ones(3), gradient, np.empty(4)
        seconds = _timed_loop(self._loops.repeat_stanlite, calls, *arguments)
        return Gradients(seconds, self._model.log_density(point, propto=True), gradient)

    def batch(self, points: FloatArray, calls: int) -> tuple[float, FloatArray]:
        """The seconds of so many calls from Python on all the `points`, and their values, which may be -inf."""
        start = time.process_time()
        for _ in range(calls):
            values, _ = self._model.log_density_gradient(points, on_reject="-inf")
        return time.process_time() - start, values

    def sample(self, seed: int, chains: int, iterations: int) -> Run:
        start = time.process_time()
        fit = self._model.sample(
            seed=seed, chains=chains, parallel_chains=1, iter_warmup=iterations, iter_sampling=iterations
        )
        fit.stan_variables()
        seconds = time.process_time() - start
        values = self._model.constrain(fit.unconstrained_draws.reshape(-1, self.dim)).values()
        return Run(seconds, np.concatenate([v.reshape(chains, iterations, -1) for v in values], axis=2))


class Stanli:
    def __init__(self, program: Path, data: Path, loops: ctypes.CDLL, fast_math: bool = False) -> None:
        import stanli

        options = {"seed": 0, "fast_math": fast_math, "include_paths": [str(program.parent)]}
        self._model, self._loops = stanli.Model(str(program), str(data), **options), loops
        self._function = ctypes.cast(stanli._lib.stanli_grad, ctypes.c_void_p).value or 0
        self.dim = self._model.n_unconstrained

    def gradients(self, point: FloatArray, calls: int) -> Gradients:
        value, gradient = np.empty(1), np.empty(self.dim)
        arguments = self._function, self._model._m, point, value, gradient
        seconds = _timed_loop(self._loops.repeat_stanli, calls, *arguments)
        return Gradients(seconds, value.item(), gradient)

    def sample(self, seed: int, chains: int, iterations: int) -> Run:
        start = time.process_time()
        fit = self._model.sample(
            seed=seed, chains=chains, parallel_chains=1, warmup=iterations, samples=iterations, refresh=0
        )
        seconds = time.process_time() - start
        return Run(seconds, fit.draws()[:, :, : len(self._model.constrained_names)])


class CmdStan:
    """A process of driver.cpp."""

    def __init__(self, driver: Path, data: Path) -> None:
        pipe = subprocess.PIPE
        self._process = subprocess.Popen([driver, data], stdin=pipe, stdout=pipe, text=True)
        self.dim = int(self._answer()[0])

    def gradients(self, point: FloatArray, calls: int) -> Gradients:
        answer = self._ask("gradient", calls, *point.tolist())
        return Gradients(answer[0], answer[1], answer[2:])

    def sample(self, seed: int, chains: int, iterations: int) -> Run:
        runs = np.stack([self._ask("sample", seed, 1 + n, iterations, iterations) for n in range(chains)])
        return Run(runs[:, 0].sum(), runs[:, 1:].reshape(chains, iterations, -1))

    def close(self) -> None:
        self._process.kill()
        self._process.communicate()

    def _ask(self, *words: object) -> FloatArray:
        print(*words, file=self._process.stdin, flush=True)
        return self._answer()

    def _answer(self) -> FloatArray:
        for line in self._process.stdout or ():
            if line.startswith("= "):
                return np.array(line.split()[1:], np.float64)
            if line.startswith("! "):
                raise Failure(line[2:].strip())
        raise Failure(f"the driver ended with status {self._process.wait()}")
