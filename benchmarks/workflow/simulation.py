"""How many programs `simulate` runs on, and whether its draws follow their compiled densities.

    python -m benchmarks.workflow.simulation POSTERIORDB

The test is the score identity, in a bounded form that heavy tails and walls do not spoil. If (u, y) are drawn from the
joint density p, then the mean of p(u + d, y) / (p(u + d, y) + p(u, y)) is the same for a shift d and for -d. The
table gives the largest z of that difference, over some coordinates and sizes of shift.
"""

import argparse
import re
import tempfile
import time
import warnings
from collections import Counter
from pathlib import Path

import numpy as np
from scipy import special

import stanlite
from benchmarks.peers.cases import Case, find_cases
from stanlite.results.simulation import Simulation

SHIFTS, MOST_COORDINATES, LARGEST_Z, LARGEST_LOG = (1.0, 0.1, 0.01), 12, 4.5, 230


def largest_z(model: stanlite.Model, drawn: Simulation) -> tuple[float, int]:
    """With the number of draws that the program could take as data."""
    names = np.array([name.partition("[")[0] for name in model.coordinate_names])
    firsts = np.unique(names, return_index=True)[1][:MOST_COORDINATES]
    spread = np.linspace(0, model.dim - 1, MOST_COORDINATES).astype(int)
    chosen = list(dict.fromkeys([*firsts, *spread]))[:MOST_COORDINATES]
    shifts = np.zeros((len(SHIFTS), len(chosen), model.dim))
    shifts[:, np.arange(len(chosen)), chosen] = np.array(SHIFTS)[:, None]
    shifts, differences = shifts.reshape(-1, model.dim), []
    for k in range(drawn.draws):
        values = {name: x[k] for name, x in drawn.items()}
        sizes = np.abs(np.concatenate([np.ravel(values[name]) for name in drawn.provenance.parameters]))
        if not (np.abs(np.log(sizes[sizes != 0])) < LARGEST_LOG).all():  # At the edge of the doubles.
            continue
        outcomes = {name: values[name] for name in drawn.outcomes}
        nudged = {name: y * (1 - 1e-14) if y.dtype == float else y for name, y in outcomes.items()}
        try:
            own, beside = map(model.update_data, (outcomes, nudged))
            u = own.unconstrain({name: values[name] for name in drawn.provenance.parameters})
            points = np.vstack([u, u + shifts, u - shifts])
            logs, others = (each.log_density(points, on_reject="-inf") for each in (own, beside))
        except stanlite.StanliteError:
            continue
        # Where rounding swamps the noise, as in an exploding series, a pair is left out at either of its ends.
        with np.errstate(invalid="ignore"):
            is_sound = np.abs(logs - others) < 1e-3
        if is_sound[0]:
            ahead, behind = np.split(np.where(is_sound, special.expit(logs - logs[0]), 0.0)[1:], 2)
            differences.append(ahead - behind)
    if not differences:
        return np.nan, 0
    sizes = np.sqrt(np.square(differences).sum(0)) + 1e-9
    return float(np.abs(np.sum(differences, 0) / sizes).max()), len(differences)


def outcome_of(case: Case, folder: Path, draws: int) -> tuple[str, str]:
    model, began = stanlite.Model(case.program, case.data_file(folder)), time.perf_counter()
    try:
        drawn = model.simulate(draws, seed=1)
    except stanlite.StanliteError as error:
        return "improper" if "is improper" in error.problem else "refused", error.problem[:200]
    seconds = time.perf_counter() - began
    if not model.dim:
        return "unchecked", "it has no parameters"
    z, count = largest_z(model, drawn)
    verdict = "unchecked" if count < 20 else "right" if z < LARGEST_Z else "WRONG"
    return verdict, f"{seconds:6.2f} s  z {z:4.1f} from {count} draws{'  (warned)' * bool(drawn.warnings)}"


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("folder", type=Path, help="a posteriordb, or programs with their data")
    parser.add_argument("--draws", type=int, default=300)
    parser.add_argument("--only", default="", help="a pattern for the names to run")
    parser.add_argument("--skip", default="$^", help="a pattern for the names to leave out")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", stanlite.StanliteWarning)
    by_size = sorted(
        find_cases(arguments.folder), key=lambda case: -case.data.stat().st_size if case.data else 0
    )
    counts = Counter[str]()
    with tempfile.TemporaryDirectory() as folder:
        for case in sorted({case.program: case for case in by_size}.values(), key=lambda case: case.name):
            if re.search(arguments.only, case.name) and not re.search(arguments.skip, case.name):
                verdict, details = outcome_of(case, Path(folder), arguments.draws)
                counts[verdict] += 1
                print(f"{case.name:<60}{verdict:<10}{details}", flush=True)
    proper = counts.total() - counts["improper"]
    print(f"{proper - counts['refused']} of {proper} programs with proper priors run: {dict(counts)}")


if __name__ == "__main__":
    main()
