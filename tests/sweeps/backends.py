"""The numba back end against the default one, in value and gradient.

python -m tests.sweeps.backends FOLDER ...             # each NAME.stan in them, with NAME.json or data.json
python -m tests.sweeps.backends --random FIRST COUNT   # random programs

`python benchmarks/simulate.py FOLDER` writes the benchmarks' programs with their data. The times are those of a
compile only if STANLITE_CACHE_DIR names an empty folder.
"""

import argparse
import statistics
import sys
import traceback
from pathlib import Path

from tests.support.backends import TOLERANCE, agreement
from tests.support.random_programs.generator import random_case


def programs_in(folder):
    for path in sorted(folder.rglob("*.stan")):
        data = filter(Path.exists, [path.with_suffix(".json"), path.with_name("data.json")])
        yield (
            path.parent.name if path.stem == "model" else path.stem,
            {"stan_file": path, "data": next(data, None)},
        )


def random_programs(first, count):
    for seed in range(first, first + count):
        case = random_case(seed)
        yield f"seed {seed}", {"code": case.code, "data": case.data, "propto": seed % 2 == 1}


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("folders", type=Path, nargs="*")
    parser.add_argument("--random", type=int, nargs=2, default=(0, 0), metavar=("FIRST", "COUNT"))
    arguments = parser.parse_args()
    programs = [
        *(each for folder in arguments.folders for each in programs_in(folder)),
        *random_programs(*arguments.random),
    ]
    if not programs:
        parser.error("there is no program to run")
    print("| program | points | difference | llvm compiles | numba compiles |\n" + "| --- " * 5 + "|")
    found, failed = {}, []
    for name, program in programs:
        try:
            gap, accepted, seconds = found[name] = agreement(**program)
            print(f"| {name} | {accepted} | {gap:.1e} | {seconds['llvm']:.1f} s | {seconds['numba']:.1f} s |")
            if gap > TOLERANCE or not accepted:
                failed.append(name)
        except Exception:
            print(f"{name} FAILS\n{traceback.format_exc(-2)}")
            failed.append(name)
        sys.stdout.flush()
    if found:
        worst = max(found, key=lambda name: found[name].difference)
        print(f"\nThe largest difference is {found[worst].difference:.1e}, in {worst}.")
        for backend in ("llvm", "numba"):
            times = [each.seconds[backend] for each in found.values()]
            print(
                f"{backend} compiles in {statistics.median(times):.1f} s at the median, and {max(times):.1f} s at most."
            )
    print(
        f"{len(programs) - len(failed)} of {len(programs)} agree to {TOLERANCE:g}.", *failed, sep="\n  not "
    )
    return bool(failed)


if __name__ == "__main__":
    sys.exit(main())
