"""CmdStan's builds at `-O3` with a precompiled header, kept in a work folder with their compile times."""

import fcntl
import json
import os
import resource
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from benchmarks.peers.processes import cpu_seconds_of
from stanlite.cmdstan.builds import with_includes
from stanlite.cmdstan.installation import find_cmdstan
from stanlite_runtime.jit.cache import cache_key

_HERE = Path(__file__).parent


@dataclass(frozen=True, slots=True)
class Build:
    driver: Path  # The model, linked with driver.cpp.
    compile_seconds: float  # From Stan text to CmdStan's own executable.
    kept: bool  # The time is from an earlier run.


class Builder:
    def __init__(self, work: Path, most_seconds: int | None = None) -> None:
        """A compiler that uses `most_seconds` of CPU time is stopped, and the build fails."""
        self._most_seconds = most_seconds
        self.cmdstan = find_cmdstan()
        self.compiler = self.cmdstan.compiler or os.environ.get("CXX") or "g++"
        self._folder = (
            work.resolve() / cache_key(str(self.cmdstan.path), self.cmdstan.version, self.compiler)[:8]
        )
        self._include = self._folder / "include"

    def build(self, program: Path, again: bool = False) -> Build:
        text = with_includes(program.read_text(encoding="utf-8"), str(program), ())
        main, folder = self._main(), self._folder / "models" / cache_key(text)[:16]
        record, driver = folder / "compile.json", folder / main.stem
        with _locked(folder):
            kept = record.is_file() and not again
            if not kept:
                (folder / "model.stan").write_text(text, encoding="utf-8")
                seconds = self._make("KEEP_OBJECT=true", folder / "model")
                (folder / "model").unlink()
                record.write_text(json.dumps({"version": 1, "program": program.name, "cpu_seconds": seconds}))
            if not (kept and driver.is_file()):
                model = shutil.copy(folder / "model.o", folder / "linking.o")
                self._make(f"CMDSTAN_MAIN={main}", folder / "linking")
                os.replace(folder / "linking", driver)
                os.remove(model)
            return Build(driver, json.loads(record.read_text())["cpu_seconds"], kept)

    def loops(self) -> Path:
        """loops.cpp as a shared library."""
        source = _HERE / "loops.cpp"
        library = self._folder / f"loops-{cache_key(source.read_text())[:8]}.so"
        with _locked(self._folder):
            if not library.is_file():
                cpu_seconds_of([self.compiler, "-O2", "-shared", "-fPIC", source, "-o", library])
        return library

    def _main(self) -> Path:
        """The driver's source, with its object file beside it, and the header made."""
        text = (_HERE / "driver.cpp").read_text()
        source = self._folder / f"driver-{cache_key(text)[:8]}.cpp"
        header = self._include / "stan" / "model" / "model_header.hpp.gch"
        with _locked(self._folder):
            if not header.is_file():
                made = self._folder / "header.hpp.gch"
                self._make(f"PRECOMPILED_MODEL_HEADER={made}", made)
                header.parent.mkdir(parents=True, exist_ok=True)
                os.replace(made, header)
            if not source.with_suffix(".o").is_file():
                source.write_text(text)
                self._make(f"CMDSTAN_MAIN={source}", source.with_suffix(".o"))
        return source

    def _make(self, setting: str, target: Path) -> float:
        # GCC finds the header in the first folder; one that does not fit must not pass for a slow compile.
        flags = f"CXXFLAGS_OPTIM=-I{self._include} -Werror=invalid-pch"
        settings = f"CXX={self.compiler}", "O=3", "PRECOMPILED_HEADERS=false", flags, setting
        return cpu_seconds_of(["make", *settings, target], cwd=self.cmdstan.path, preexec_fn=self._limit)

    def _limit(self) -> None:
        if self._most_seconds is not None:
            resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
            resource.setrlimit(resource.RLIMIT_CPU, (self._most_seconds, self._most_seconds + 10))


@contextmanager
def _locked(folder: Path) -> Iterator[None]:
    """Several runs may share a work folder."""
    folder.mkdir(parents=True, exist_ok=True)
    with open(folder / "lock", "w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        yield
