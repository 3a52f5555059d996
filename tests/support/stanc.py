"""CmdStan's stanc, where `$CMDSTAN` names an installation."""

import os
import re
import subprocess
from functools import cache
from pathlib import Path

import pytest

STANC = Path(os.environ.get("CMDSTAN", "no CmdStan")) / "bin" / "stanc"

needs_stanc = pytest.mark.skipif(not STANC.is_file(), reason="CMDSTAN does not name an installation")


def stanc_accepts(path):
    return subprocess.run([STANC, "--info", path], capture_output=True, check=False).returncode == 0


@cache
def stanc_signatures():
    """By name, the rest of each line of stanc's list, such as `(real) => real`."""
    dump = subprocess.run([STANC, "--dump-stan-math-signatures"], capture_output=True, text=True, check=True)
    signatures = {}
    for name, rest in re.findall(r"^(\w+)(\(.*)$", dump.stdout, re.MULTILINE):
        signatures.setdefault(name, set()).add(rest)
    return signatures
