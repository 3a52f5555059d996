"""Beside RStan's default 4,000 draws with R's bridgesampling. Compiles are left out on both sides."""

import re
from argparse import Namespace

import numpy as np

from benchmarks.evidence.bridgesampling import theirs
from benchmarks.evidence.cases import cases_in
from benchmarks.hierarchies import runs

PROGRAMS = ("crossed_slopes", "robust_groups")


def report(arguments: Namespace) -> None:
    arguments.work.mkdir(parents=True, exist_ok=True)
    peers = {}
    for name in PROGRAMS:
        (case,) = cases_in(arguments.folder, f"^{re.escape(name)}$")
        errors, _, times = theirs(case, arguments.work, arguments.peer_seeds, rehearse=False).T
        peers[name] = np.median(times), runs.root_mean_square(errors)
    runs.print_header("RStan with bridgesampling", "Program", "Seconds", "RMS error")
    for name, figures in peers.items():
        runs.print_row(name, *figures)
    if not arguments.seeds:
        return
    runs.print_header(
        "stanlite beside bridgesampling",
        *(
            "Program",
            "Tolerance",
            "Seconds",
            "RMS error",
            "Reliable",
            "Error over theirs",
            "Time over theirs",
        ),
    )
    for name, (peer_seconds, peer_error) in peers.items():
        folder, tolerance = arguments.folder / name, runs.tolerance_beside(peer_error)
        ours = runs.compiled_runs(folder / "model.stan", folder / "data.json", tolerance, arguments.seeds)
        seconds = np.median(ours.seconds)
        error = runs.root_mean_square(ours.log_evidence - runs.known_evidence(folder))
        runs.print_row(
            name, tolerance, seconds, error, ours.reliable_count, error / peer_error, seconds / peer_seconds
        )
