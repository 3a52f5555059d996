"""stanlite's side of each comparison, and the tables that the parts print."""

import json
import os
import sys
import tempfile
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import stanlite
from benchmarks.peers.processes import cpu_seconds_of

LOOSEST, TIGHTEST = 0.05, 0.002
_FIRST_RUN = (
    "import sys, stanlite; "
    "stanlite.Model(sys.argv[1], sys.argv[2]).evidence(tolerance=float(sys.argv[3]), seed=1, threads=1)"
)


class Runs(NamedTuple):
    """One element for each seed."""

    seconds: np.ndarray
    log_evidence: np.ndarray
    std_error: np.ndarray
    reliable: np.ndarray

    @property
    def reliable_count(self) -> str:
        return f"{self.reliable.sum():.0f}/{len(self.reliable)}"


def known_evidence(case: Path) -> float:
    return float(json.loads((case / "truth.json").read_text())["log_evidence"])


def root_mean_square(errors: np.ndarray) -> float:
    return float(np.sqrt(np.mean(np.square(errors))))


def tolerance_beside(peer_error: float) -> float:
    """A tenth of the peer's error, within bounds. Some truths are no better than the tightest."""
    return float(np.clip(abs(peer_error) / 10, TIGHTEST, LOOSEST))


def first_seconds(program: Path, data: Path, tolerance: float, after: Path | None = None) -> float:
    """Of a new process with an empty cache, so with Python's start, the imports and every compile.

    `after` another case has run, the cache holds the routines that programs share.
    """
    earlier = [(after / "model.stan", after / "data.json")] if after else []
    with tempfile.TemporaryDirectory() as cache:
        environment = os.environ | {"STANLITE_CACHE_DIR": cache}
        commands = (
            [sys.executable, "-c", _FIRST_RUN, *files, tolerance] for files in [*earlier, (program, data)]
        )
        return [cpu_seconds_of(command, env=environment) for command in commands][-1]


def compiled_runs(program: Path, data: Path | Mapping[str, Any], tolerance: float, seeds: int) -> Runs:
    """Each run makes its own `Model`, so only compiled code is carried over, from a run that is not counted."""
    rows = []
    for seed in range(seeds + 1):
        began = time.process_time()
        result = stanlite.Model(program, data).evidence(tolerance=tolerance, seed=seed, threads=1)
        rows.append((time.process_time() - began, result.log_evidence, result.std_error, result.reliable))
    return Runs(*np.array(rows[1:], float).T)


def print_header(title: str, *names: str) -> None:
    print(f"\n{title}\n")
    print_row(*names)
    print_row(*["---"] * len(names))


def print_row(*cells: str | float) -> None:
    print(f"| {' | '.join(x if isinstance(x, str) else f'{x:.3g}' for x in cells)} |", flush=True)
