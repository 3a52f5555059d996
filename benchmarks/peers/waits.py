"""What is measured on new processes: the CPU time of each, from its start to its end."""

import os
import shutil
import sys
import tempfile
from functools import cached_property
from pathlib import Path

from benchmarks.peers.processes import cpu_seconds_of

_LOAD = "import sys, stanlite; model = stanlite.Model(*sys.argv[1:3]); "
_GRADIENT = _LOAD + "import numpy; model.log_density_gradient(numpy.load(sys.argv[3]))"
_EVIDENCE = _LOAD + "model.evidence()"
_IMPORTS = "import numba, scipy.linalg"
_EARLIER_WORK = (
    "import stanlite; "
    "stanlite.Model(code='parameters { real<lower=0> x; } model { x ~ normal(0, 1); }').log_density_gradient([0])"
)


class Waits:
    def __init__(self, scratch: Path, repeats: int) -> None:
        self._scratch, self._repeats = scratch, repeats

    def new_program(self, program: Path, data: Path, point: Path) -> dict[str, list[float]]:
        """To the first gradient, with a cache that has seen only a program of one statement."""
        return {
            "stanlite": [
                _python(self._new_cache(self._used_cache), _GRADIENT, program, data, point)
                for _ in range(self._repeats)
            ]
        }

    def cached_program(self, program: Path, data: Path, point: Path) -> dict[str, list[float]]:
        """To the first gradient. The cache holds code alone, so any data are new to it."""
        cache = self._new_cache(self._used_cache)
        _python(cache, _GRADIENT, program, data, point)
        seconds: dict[str, list[float]] = {"stanlite": [], "imports": []}
        for _ in range(self._repeats):
            seconds["stanlite"].append(_python(cache, _GRADIENT, program, data, point))
            seconds["imports"].append(_python(cache, _IMPORTS))
        return seconds

    def evidence(self, program: Path, data: Path) -> dict[str, list[float]]:
        """To the evidence with default settings, on an empty cache."""
        return {
            "stanlite": [_python(self._new_cache(), _EVIDENCE, program, data) for _ in range(self._repeats)]
        }

    @cached_property
    def _used_cache(self) -> Path:
        cache = self._new_cache()
        _python(cache, _EARLIER_WORK)
        return cache

    def _new_cache(self, like: Path | None = None) -> Path:
        cache = Path(tempfile.mkdtemp(dir=self._scratch))
        if like is not None:
            shutil.copytree(like, cache, dirs_exist_ok=True)
        return cache


def _python(cache: Path, code: str, *arguments: Path) -> float:
    environment = os.environ | {"STANLITE_CACHE_DIR": str(cache)}
    return cpu_seconds_of([sys.executable, "-c", code, *arguments], env=environment)
