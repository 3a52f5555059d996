"""Errors at equal wall time, beside RStan with R's bridgesampling on 4,000 draws; one thread, compiles left out.

Run `python -m benchmarks.evidence.bridgesampling FOLDER --work DIR`, with conda-forge's r-rstan, r-bh, r-rcppeigen and
r-bridgesampling active. R is given the program rewritten with `target +=`, and both estimate its log integral.
With conda-forge's TBB, set TBB_INC and TBB_LIB, and add -DTBB_INTERFACE_NEW to CXX17FLAGS in R's Makevars.
"""

import subprocess
import time
from argparse import ArgumentParser
from pathlib import Path

import numpy as np

from benchmarks.evidence.cases import Case, add_arguments, cases_in
from stanlite.typecheck.tildes import expand_tildes
from stanlite_runtime.jit.cache import cache_key

SCRIPT = Path(__file__).with_suffix(".R")
BUDGET = 0.75  # Of R's time, since a round that has begun is finished.


def r_dump(data: dict) -> str:
    lines = []
    for name, value in data.items():
        array = np.asarray(value)
        numbers = ", ".join(map(repr, array.ravel(order="F").tolist()))
        sizes = ", ".join(map(str, array.shape))
        lines.append(
            f"{name} <- " + (f"structure(c({numbers}), .Dim = c({sizes}))" if array.ndim else numbers)
        )
    return "\n".join(lines) + "\n"


def theirs(case: Case, work: Path, seeds: int, rehearse: bool = True) -> np.ndarray:
    """Rows of error, wall seconds and CPU seconds. With `rehearse`, a first run that is not counted loads the code."""
    text = str(expand_tildes(case.model._program, normalised=True))
    program, data, compiled = (
        work / f"m{cache_key(text)[:12]}{suffix}" for suffix in (".stan", ".R", ".rds")
    )
    program.write_text(text)
    data.write_text(r_dump(dict(case.model.data)))
    command = ["Rscript", SCRIPT, program, data, compiled, str(seeds), "0" if rehearse else "1"]
    printed = subprocess.check_output(command, text=True)
    rows = [line.split()[1:] for line in printed.splitlines() if line.startswith("result ")]
    return np.array(rows, float).reshape(-1, 3) - [case.log_integral, 0, 0]


def ours(case: Case, seconds: float, seeds: int) -> np.ndarray:
    case.model.evidence(tolerance=0.1)
    rows = []
    for seed in range(1, seeds + 1):
        start = time.perf_counter()
        result = case.model.evidence(tolerance=1e-6, seed=seed, max_seconds=BUDGET * seconds, threads=1)
        rows.append((result.log_integral - case.log_integral, time.perf_counter() - start))
    return np.array(rows)


def main() -> None:
    parser = ArgumentParser(description=__doc__)
    add_arguments(parser)
    parser.add_argument("--work", type=Path, required=True, help="where R's compiled models are kept")
    parser.add_argument("--seeds", type=int, default=11, help="0 only compiles")
    arguments = parser.parse_args()
    arguments.work.mkdir(parents=True, exist_ok=True)
    print("| case | R: seconds | R: median error | stanlite: seconds | stanlite: median error | ratio |")
    print("| --- " * 6 + "|")
    ratios = []
    for case in cases_in(arguments.folder, arguments.only):
        if not len(rows := theirs(case, arguments.work, arguments.seeds)):
            continue
        their_error, their_time, _ = np.median(np.abs(rows), axis=0)
        our_error, our_time = np.median(np.abs(ours(case, their_time, arguments.seeds)), axis=0)
        ratios.append(our_error / their_error)
        times = f"{their_time:.2f} | {their_error:.5f} | {our_time:.2f} | {our_error:.5f}"
        print(f"| {case.name} | {times} | {ratios[-1]:.3f} |", flush=True)
    if ratios:
        print(f"| median | | | | | {np.median(ratios):.3f} |")


if __name__ == "__main__":
    main()
