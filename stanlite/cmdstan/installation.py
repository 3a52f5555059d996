"""Where CmdStan is, and what its makefile must be told."""

import os
import re
import shutil
from dataclasses import dataclass
from pathlib import Path

from stanlite.errors import UnsupportedError

SUFFIX = ".exe" if os.name == "nt" else ""
_HOW_TO_GET = (
    "install it with `conda install -c conda-forge cmdstan=2.39`, then activate that environment or set "
    'CMDSTAN to its bin/cmdstan. Only `validate` and engine="cmdstan" need it'
)


@dataclass(frozen=True, slots=True)
class CmdStan:
    path: Path
    version: str
    compiler: str | None  # None leaves the choice to the makefile.

    @property
    def stanc(self) -> Path:
        return self.path / "bin" / f"stanc{SUFFIX}"


def find_cmdstan() -> CmdStan:
    """The installation that CmdStanPy would use."""
    from cmdstanpy import cmdstan_path

    try:
        path = Path(cmdstan_path()).resolve()
        makefile = (path / "makefile").read_text(encoding="utf-8", errors="replace")
    except (ValueError, OSError):
        named = os.environ.get("CMDSTAN")
        problem = f"there is no built CmdStan at CMDSTAN={named}" if named else "CmdStan was not found"
        raise UnsupportedError(problem, hint=_HOW_TO_GET) from None
    found = re.search(r"^CMDSTAN_VERSION\s*:?=\s*((\d+)\.(\d+)\S*)", makefile, re.MULTILINE)
    if found and (int(found[2]), int(found[3])) < (2, 37):
        problem = f"CmdStan {found[1]} is too old: before 2.37 a simplex had other coordinates"
        raise UnsupportedError(problem, hint=_HOW_TO_GET)
    return CmdStan(path, found[1] if found else "of unknown version", _own_compiler(path))


def _own_compiler(path: Path) -> str | None:
    """conda's CmdStan links only with the compiler beside it, which is not on PATH until it is activated."""
    chosen = os.environ.get("CXX")
    if (path.parent.parent / "conda-meta").is_dir() and not (chosen and shutil.which(chosen)):
        for pattern in ("*-conda-linux-gnu-c++", "*-apple-darwin*-clang++"):
            for compiler in sorted(path.parent.glob(pattern)):
                return str(compiler)
    return None
