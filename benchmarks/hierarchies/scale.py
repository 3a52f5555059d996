"""The time to a standard error of 0.05, on a long Poisson series and on a BYM2 model of many areas."""

import json
import tempfile
from argparse import Namespace
from pathlib import Path

import numpy as np

from benchmarks.hierarchies import runs, simulated

PROGRAMS = Path(__file__).parent / "programs"
TOLERANCE = 0.05
LENGTH, AREAS = 10_000, 2_000


def report(arguments: Namespace) -> None:
    if not arguments.seeds:
        return
    series, areas = simulated.poisson_series(LENGTH), simulated.disease_map(AREAS)
    runs.print_header(
        f"To a standard error of {TOLERANCE} (aim: within 60 s). The two spellings of BYM2 should agree",
        *("Program", "Empty cache, s", "Compiled, s", "Largest standard error", "Reliable"),
        *("Mean log evidence", "Sd over seeds", "RMS error"),
    )
    for name, data, truth in (
        ("poisson_series", series, simulated.series_evidence(series["cases"])),
        ("bym2_soft", areas, None),
        ("bym2_sum_to_zero", areas, None),
    ):
        with tempfile.TemporaryDirectory() as work:
            files = PROGRAMS / f"{name}.stan", Path(work, "data.json")
            files[1].write_text(json.dumps(data, default=np.ndarray.tolist))
            first = runs.first_seconds(*files, TOLERANCE)
            ours = runs.compiled_runs(*files, TOLERANCE, arguments.seeds)
        runs.print_row(
            *(name, first, np.median(ours.seconds), ours.std_error.max(), ours.reliable_count),
            f"{ours.log_evidence.mean():.3f}",
            ours.log_evidence.std(ddof=1) if arguments.seeds > 1 else "-",
            "-" if truth is None else runs.root_mean_square(ours.log_evidence - truth),
        )
