"""Beside TMB, whose evidence is Laplace's approximation over the field and then over the hyperparameters.

Each template has its program's priors, normalised, and Stan's transforms with their Jacobians.
"""

import json
import shutil
import subprocess
import tempfile
from argparse import Namespace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks.hierarchies import runs

PROGRAMS = ("stochastic_volatility", "poisson_series", "binary_slopes")
_EARLIER = "robust_groups"  # Has none of their terms.
HERE = Path(__file__).parent


class Fitted(NamedTuple):
    """`fit_seconds` is the median over several fits of MakeADFun, nlminb and the Hessian.

    `library_seconds` is the compile of TMB's own code, which all templates share. It is 0 after the first.
    """

    library_seconds: float
    compile_seconds: float
    fit_seconds: float
    log_evidence: float


def fitted(case: Path, work: str) -> Fitted:
    shutil.copy(HERE / "templates" / f"{case.name}.cpp", work)
    command = ["Rscript", HERE.resolve() / "tmb.R", case.name, case.resolve() / "data.json"]
    printed = subprocess.check_output(command, cwd=work, text=True)
    return Fitted(**json.loads(printed.splitlines()[-1]))


def report(arguments: Namespace) -> None:
    with tempfile.TemporaryDirectory() as work:
        peers = {arguments.folder / name: fitted(arguments.folder / name, work) for name in PROGRAMS}
    library = sum(peer.library_seconds for peer in peers.values())
    title = f"TMB, after {library:.0f} s to compile its library"
    runs.print_header(title, "Program", "Compile, s", "Fit, s", "Error")
    for case, peer in peers.items():
        error = peer.log_evidence - runs.known_evidence(case)
        runs.print_row(case.name, peer.compile_seconds, peer.fit_seconds, error)
    if not arguments.seeds:
        return
    runs.print_header(
        "stanlite beside TMB",
        *("Program", "Tolerance", "Empty cache, s", "New program, s", "Compiled, s", "RMS error", "Reliable"),
        "Error over TMB's (aim ≤ 0.1)",
        "Compiled over TMB's fit (aim < 10)",
        "New program over TMB's compile and fit (aim < 1)",
        "Empty cache over those and its library's compile",
    )
    for case, peer in peers.items():
        files, truth = (case / "model.stan", case / "data.json"), runs.known_evidence(case)
        tolerance = runs.tolerance_beside(peer.log_evidence - truth)
        first = runs.first_seconds(*files, tolerance)
        new = runs.first_seconds(*files, tolerance, after=arguments.folder / _EARLIER)
        ours = runs.compiled_runs(*files, tolerance, arguments.seeds)
        seconds, error = np.median(ours.seconds), runs.root_mean_square(ours.log_evidence - truth)
        runs.print_row(
            *(case.name, tolerance, first, new, seconds, error, ours.reliable_count),
            error / abs(peer.log_evidence - truth),
            seconds / peer.fit_seconds,
            new / (peer.compile_seconds + peer.fit_seconds),
            first / (library + peer.compile_seconds + peer.fit_seconds),
        )
