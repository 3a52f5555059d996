"""CPU seconds and extra memory to summarise a wide fit, beside those to sample it.

Run `python -m benchmarks.wide_results`. The posterior is a standard normal, with 4 chains of 1,000 draws.
"""

import time
import tracemalloc
from argparse import ArgumentParser
from collections.abc import Callable
from typing import Any

import stanlite

CODE = "data { int N; } parameters { vector[N] x; } model { x ~ std_normal(); }"


def timed(name: str, work: Callable[[], Any]) -> Any:
    began = time.process_time()
    found = work()
    print(f"{name}: {time.process_time() - began:.1f} s", flush=True)
    return found


def main() -> None:
    parser = ArgumentParser(description=__doc__)
    parser.add_argument("--columns", type=int, default=20_000)
    model = stanlite.Model(code=CODE, data={"N": 2})
    model.sample(seed=1).summary()  # Compiles and imports.
    model = model.with_data({"N": parser.parse_args().columns})
    fit = timed("sample", lambda: model.sample(seed=1, parallel_chains=1))
    timed("warnings, with the constraining", lambda: fit.warnings)
    timed("summary", fit.summary)
    timed("diagnostics", fit.diagnostics)
    tracemalloc.start()
    fit.summary()
    print(f"summary, peak memory: {tracemalloc.get_traced_memory()[1] / 1e6:.0f} MB")


if __name__ == "__main__":
    main()
