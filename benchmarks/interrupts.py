"""How soon Ctrl-C is obeyed, and how far `max_seconds` is overrun: python benchmarks/interrupts.py"""

import os
import signal
import tempfile
import threading
import time
import warnings
from collections.abc import Callable
from contextlib import suppress
from functools import partial

import numpy as np

import stanlite
from stanlite_runtime.stopping import is_busy

ENDLESS = "real z = 0; while (x > 1) z = sin(z + x);"
SLOW = """data { int N; } parameters { vector[5] x; }
model { real z = 0; for (i in 1:N) z = sin(z + x[1]); x ~ normal(z / 100, [1, 10, 0.1, 3, 1]'); }"""
BUDGET = 2.0


def delays(work: Callable[[], object], after: float = 0.4) -> tuple[float, float]:
    """Seconds from the signal until the call ends, and until no thread is at work."""
    pressed = []

    def press() -> None:
        pressed.append(time.monotonic())
        os.kill(os.getpid(), signal.SIGINT)

    threading.Timer(after, press).start()
    with suppress(KeyboardInterrupt):
        work()
    returned = time.monotonic()
    while is_busy():
        time.sleep(0.001)
    return returned - pressed[0], time.monotonic() - pressed[0]


def compile_delays() -> tuple[float, float]:
    """The signal comes while LLVM is at work on a long program."""
    from stanlite_runtime.jit import machine

    terms = " ".join(f"y ~ student_t({3 + n}, x[{n + 1}], exp(x[{n + 2}]));" for n in range(100))
    code = f"data {{ int N; vector[N] y; }} parameters {{ vector[101] x; }} model {{ {terms} }}"
    executable = stanlite.Model(code=code, data={"N": 1, "y": [0.0]})._density.executable(gradient=True)
    with tempfile.TemporaryDirectory() as os.environ["STANLITE_CACHE_DIR"]:
        plain, pressed = machine.object_code, []

        def interrupted(text: str, light: bool) -> bytes:
            threading.Timer(0.1, lambda: (pressed.append(time.monotonic()), os.kill(os.getpid(), 2))).start()
            return plain(text, light)

        machine.object_code = interrupted
        with suppress(KeyboardInterrupt):
            _ = executable.module
        returned = time.monotonic()
        while is_busy():
            time.sleep(0.001)
    return returned - pressed[0], time.monotonic() - pressed[0]


def main() -> None:
    signal.signal(signal.SIGINT, signal.default_int_handler)
    warnings.simplefilter("ignore")
    endless = stanlite.Model(code=f"parameters {{ real x; }} model {{ {ENDLESS} x ~ normal(z, 1); }}")
    data = stanlite.Model(code=f"data {{ real x; }} transformed data {{ {ENDLESS} }}", data={"x": 0})
    quick = stanlite.Model(code=SLOW, data={"N": 1})
    slow = quick.with_data({"N": 20_000})
    endless.optimize(inits=0), endless.log_density([0.0]), quick.evidence(tolerance=0.1)  # To compile.
    cases: dict[str, Callable[[], object]] = {
        "sample": partial(slow.sample, iter_warmup=0),
        "evidence": slow.evidence,
        "a batch of a million": partial(slow.log_density, np.ones((10**6, 5))),
        "endless density": partial(endless.log_density, [2.0]),
        "endless density, sample": partial(endless.sample, inits={"x": 2.0}),
        "endless density, optimize": partial(endless.optimize, inits={"x": 2.0}),
        "endless transformed data": partial(data.with_data, {"x": 2}),
    }
    print(f"{'seconds after Ctrl-C':28}{'returns':>9}{'idle':>7}")
    for name, work in cases.items():
        print("{:28}{:9.2f}{:7.2f}".format(name, *delays(work)), flush=True)

    began = time.perf_counter()
    slow.log_density_gradient(np.ones((100, 5)))
    print(
        f"\nseconds with max_seconds={BUDGET:g}, where a gradient takes {10 * (time.perf_counter() - began):.2f} ms"
    )
    for method in ("auto", "ikde", "smc"):
        began = time.perf_counter()
        slow.evidence(method, max_seconds=BUDGET)
        print(f"{method:28}{time.perf_counter() - began:9.1f}", flush=True)
    print("\n{:28}{:9.2f}{:7.2f}".format("Ctrl-C in a long compile", *compile_delays()))


if __name__ == "__main__":
    main()
