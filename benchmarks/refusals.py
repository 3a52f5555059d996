"""How long `stanlite check` takes to refuse a program past a limit, under a 2 GB cap on address space.

The exit status is 1 unless each is refused, with no traceback, within 5 s.
"""

import os
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

CAP, MOST_SECONDS = 2 * 10**9, 5
HUGE = "vector[2000000000] v;"
PROGRAMS = {
    "100,000 brackets": f"model {{ target += {'(' * 100_000}1{')' * 100_000}; }}",
    "include cycle": "#include m.stan",
    "huge data": f"data {{ {HUGE} }}",
    "huge transformed data": f"transformed data {{ {HUGE} }}",
    "huge parameter": f"parameters {{ {HUGE} }}",
    "huge local": f"parameters {{ real m; }} model {{ {HUGE} }}",
    "endless recursion": "functions { real f(real x) { return f(x) + 1; } }"
    "parameters { real m; } model { target += f(m); }",
}


def is_refused(name, folder):
    (folder / "m.stan").write_text(PROGRAMS[name])
    (folder / "d.json").write_text('{"v": [1]}')
    began = time.perf_counter()
    done = subprocess.run(
        [sys.executable, "-m", "stanlite", "check", folder / "m.stan", folder / "d.json"],
        env=os.environ | {"STANLITE_CACHE_DIR": str(folder / name)},  # Empty, so nothing is compiled already.
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_AS, (CAP, CAP)),
        capture_output=True,
        text=True,
    )
    seconds, said = (
        time.perf_counter() - began,
        done.stderr.replace(f"{folder}{os.sep}", "").partition("\n")[0],
    )
    print(f"{name:24}{seconds:5.1f} s  {said[:100]}")
    return done.returncode == 1 and said.startswith("error: ") and seconds <= MOST_SECONDS


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        sys.exit(not min(is_refused(name, Path(scratch)) for name in PROGRAMS))
