"""stanlite against CmdStan at -O3 and stanli, in turn, on a folder of programs. It needs CmdStan and GCC.

stanli runs twice: as it comes, and as `stanli_fast`, with `fast_math=True`.

measures:
  gradient   one gradient of the log density, on one thread
  batch      each point's share of one call of `log_density_gradient` on many different points, against one gradient
  ess        warm-up and sampling, for each effective draw of the parameter with the least bulk ESS
  new        a new process with an empty cache, to its first gradient, against CmdStan's compile, importing numba
             and SciPy, and stanli's start
  cached     a new process with a cached program, to its first gradient, against those imports and stanli's start
  evidence   a new process with an empty cache, to the evidence, against CmdStan's compile

A contender whose value or gradient differs from CmdStan's is not timed. The exit status is 1 if stanlite or
CmdStan failed on any case.
"""

import argparse
import ctypes
import dataclasses
import json
import os
import platform
import re
import sys
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import closing, contextmanager
from functools import partial
from pathlib import Path

# The peers' linear algebra has one thread. This must come before NumPy is imported.
os.environ.update(OPENBLAS_NUM_THREADS="1", OMP_NUM_THREADS="1")

import numpy as np

from benchmarks.peers import results, speeds
from benchmarks.peers.builds import Builder
from benchmarks.peers.cases import Case, database_in, find_cases
from benchmarks.peers.contenders import CmdStan, Contender, Stanli, Stanlite
from benchmarks.peers.processes import Failure
from benchmarks.peers.results import Result
from benchmarks.peers.waits import Waits
from benchmarks.simulate import write_programs
from stanlite import StanliteError
from stanlite.protocols import FloatArray

_GRADIENT_TURNS_A_REPEAT = 3
_LOADERS = {"stanlite": Stanlite, "stanli": Stanli, "stanli_fast": partial(Stanli, fast_math=True)}


def parse_options() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        "python -m benchmarks.peers",
        description=__doc__,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add = parser.add_argument
    add(
        "folder",
        type=Path,
        nargs="?",
        help="each NAME.stan with NAME.json or data.json, or a posteriordb (default: our own programs)",
    )
    add(
        "--work",
        type=Path,
        default=Path("build/benchmark"),
        help="keeps CmdStan's builds (default: %(default)s)",
    )
    add("--measure", nargs="+", choices=list(results.PEERS), default=["gradient"], help="default: gradient")
    add("--only", type=re.compile, default="", metavar="REGEX", help="the cases whose names match")
    add("--repeats", type=int, default=3, help="default: %(default)s, and thrice that for gradients")
    add("--chains", type=int, default=4, help="default: %(default)s")
    add("--iterations", type=int, default=1000, help="each of warm-up and draws (default: %(default)s)")
    add("--build-only", action="store_true", help="make CmdStan's builds, and measure nothing else")
    add("--rebuild", action="store_true", help="time CmdStan's compile again")
    add("--json", type=Path, help="for the raw results (default: results.json in the work folder)")
    options = parser.parse_args()
    if min(options.repeats, options.chains, options.iterations) < 1:
        parser.error("--repeats, --chains and --iterations must be positive")
    return options


@contextmanager
def noting_failure(result: Result, what: str) -> Iterator[None]:
    try:
        yield
    except (Failure, StanliteError, RuntimeError, ImportError) as error:  # The last two are stanli's.
        result.failures[what] = str(error)


class Benchmark:
    def __init__(self, options: argparse.Namespace, scratch: Path) -> None:
        self.options, self.scratch = options, scratch
        self.builder, self.waits = Builder(options.work), Waits(scratch, options.repeats)
        self.loops = ctypes.CDLL(str(self.builder.loops()))

    def run(self, case: Case) -> Result:
        result = Result(case.name)
        with noting_failure(result, "cmdstan"):
            build = self.builder.build(case.program, self.options.rebuild)
            result.compile_seconds, result.compile_kept = build.compile_seconds, build.kept
            if self.options.build_only:
                return result
            data = case.data_file(self.scratch)
            with closing(CmdStan(build.driver, data)) as cmdstan:
                point = speeds.usable_point(cmdstan)
                contenders = self._agreeing(result, case.program, data, cmdstan, point)
                for measure in self.options.measure if "stanlite" in contenders else ():
                    with noting_failure(result, measure):
                        result.seconds[measure] = self._measure(
                            measure, contenders, case.program, data, point
                        )
        return result

    def _agreeing(
        self, result: Result, program: Path, data: Path, cmdstan: CmdStan, point: FloatArray
    ) -> dict[str, Contender]:
        contenders: dict[str, Contender] = {"cmdstan": cmdstan}
        for name, load in _LOADERS.items():
            with noting_failure(result, name):
                contender = load(program, data, self.loops)
                if isinstance(contender, Stanlite):
                    result.sufficient_statistics = contender.uses_sufficient_statistics
                result.differences[name] = difference = speeds.difference(contender, cmdstan, point)
                if not difference <= results.AGREEMENT:
                    raise Failure(f"differs from CmdStan by {difference:.1e}")
                contenders[name] = contender
        return contenders

    def _measure(
        self, measure: str, contenders: dict[str, Contender], program: Path, data: Path, point: FloatArray
    ) -> dict[str, list[float]]:
        options = self.options
        if measure == "gradient":
            return speeds.gradient_seconds(contenders, point, _GRADIENT_TURNS_A_REPEAT * options.repeats)
        if measure == "batch":
            ours = contenders["stanlite"]
            assert isinstance(ours, Stanlite)
            return speeds.batch_seconds(ours, contenders, point, _GRADIENT_TURNS_A_REPEAT * options.repeats)
        if measure == "ess":
            return speeds.seconds_per_effective_draw(
                contenders, options.repeats, options.chains, options.iterations
            )
        if measure == "evidence":
            return self.waits.evidence(program, data)
        np.save(point_file := self.scratch / "point.npy", point)
        return self.waits.first_gradient(
            program, data, point_file, is_cached=measure == "cached", with_stanli="stanli_fast" in contenders
        )

    def save(self, measured: list[Result]) -> None:
        record = {
            "version": 1,
            "platform": platform.platform(),
            "cmdstan": self.builder.cmdstan.version,
            "settings": {name: getattr(self.options, name) for name in ("repeats", "chains", "iterations")},
            "cases": list(map(dataclasses.asdict, measured)),
        }
        (self.options.json or self.options.work / "results.json").write_text(json.dumps(record, indent=1))


def _kind_of(folder: Path | None) -> str:
    if folder is None:
        return "own"
    return "posteriordb" if database_in(folder) else "packages"


def main(scratch: Path) -> int:
    options = parse_options()
    folder = options.folder or write_programs(scratch / "programs")
    cases = [case for case in find_cases(folder) if options.only.search(case.name)]
    if not cases:
        raise Failure(f"no program in {folder} has a name that matches")
    warnings.simplefilter("ignore")
    benchmark, measured = Benchmark(options, scratch), []
    measures = [] if options.build_only else options.measure
    print(results.case_header(measures), flush=True)
    for case in cases:
        measured.append(benchmark.run(case))
        print(results.case_row(measured[-1], measures), flush=True)
        if measures:
            benchmark.save(measured)
    print("", *results.summary(measured, _kind_of(options.folder)), sep="\n")
    return int(any(result.failures.keys() - {"stanli", "stanli_fast"} for result in measured))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        try:
            sys.exit(main(Path(temporary)))
        except (Failure, StanliteError) as problem:
            sys.exit(str(problem))
