"""What is measured on new processes: the CPU time of each, from its start to its end."""

import os
import sys
import tempfile
from collections.abc import Mapping
from pathlib import Path

from benchmarks.peers.processes import cpu_seconds_of

_LOAD = "import sys, stanlite; model = stanlite.Model(*sys.argv[1:3]); "
_GRADIENT = _LOAD + "import numpy; model.log_density_gradient(numpy.load(sys.argv[3]))"
_EVIDENCE = _LOAD + "model.evidence()"
_IMPORTS = "import numba, scipy.linalg"
_STANLI = (
    "import os, sys, numpy, stanli; "
    "model = stanli.Model(*sys.argv[1:3], include_paths=[os.path.dirname(sys.argv[1])], fast_math=True); "
    "model.log_prob_grad(numpy.load(sys.argv[3]))"
)


class Waits:
    """Each command first runs once unmeasured, so that Python has the bytecode that an installation comes with."""

    def __init__(self, scratch: Path, repeats: int) -> None:
        self._scratch, self._repeats = scratch, repeats

    def first_gradient(
        self, program: Path, data: Path, point: Path, *, is_cached: bool, with_stanli: bool
    ) -> dict[str, list[float]]:
        """With an empty cache, or with one that has seen the same program and data."""
        codes = {"stanlite": _GRADIENT, "imports": _IMPORTS} | (
            {"stanli_fast": _STANLI} if with_stanli else {}
        )
        return self._in_turn(codes, is_cached, program, data, point)

    def evidence(self, program: Path, data: Path) -> dict[str, list[float]]:
        """To the evidence with default settings, on an empty cache."""
        return self._in_turn({"stanlite": _EVIDENCE}, False, program, data)

    def _in_turn(self, codes: Mapping[str, str], is_cached: bool, *arguments: Path) -> dict[str, list[float]]:
        environment = os.environ | {"PYTHONPYCACHEPREFIX": str(self._scratch / "bytecode")}
        environment.pop("PYTHONDONTWRITEBYTECODE", None)
        seconds: dict[str, list[float]] = {name: [] for name in codes}
        for turn in range(1 + self._repeats):
            if not (is_cached and turn):
                environment["STANLITE_CACHE_DIR"] = tempfile.mkdtemp(dir=self._scratch)
            for name, code in codes.items():
                seconds[name].append(
                    cpu_seconds_of([sys.executable, "-c", code, *arguments], env=environment)
                )
        return {name: times[1:] for name, times in seconds.items()}
