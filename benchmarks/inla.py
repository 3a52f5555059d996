"""How soon `inla` and NUTS with `bridge` reach a standard error, on latent AR(1) series.

Run `python -m benchmarks.inla`. Times are CPU seconds on one thread, without the compile. The truth comes from a
filter and a grid. If `bridge` spends its budget above the tolerance, the ratio is a lower bound.
"""

import time
from argparse import ArgumentParser

import numpy as np

from benchmarks.evidence.cases import Case, latent_case


def measured(case: Case, method: str, tolerance: float, seeds: int, max_seconds: float) -> tuple[float, bool]:
    """Prints a row. Gives the median seconds, and whether every run reached the tolerance."""
    runs = []
    for seed in range(1, seeds + 1):
        began = time.process_time()
        result = case.model.evidence(method, tolerance, seed, threads=1, max_seconds=max_seconds)
        runs.append((time.process_time() - began, result.std_error, case.error(result), result.reliable))
    seconds, std_errors, errors, reliable = np.array(runs).T
    cells = (
        case.name,
        method,
        f"{np.median(seconds):.2f}",
        f"{np.median(std_errors):.4f}",
        f"{np.abs(errors).max():.4f}",
        f"{reliable.sum():.0f}/{seeds}",
    )
    print(f"| {' | '.join(cells)} |", flush=True)
    return float(np.median(seconds)), bool(std_errors.max() <= tolerance)


def main() -> None:
    parser = ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=1000)
    parser.add_argument("--tolerance", type=float, default=0.01)
    parser.add_argument("--max-seconds", type=float, default=60.0, help="for each run")
    parser.add_argument("--models", nargs="+", default=["normal_ar1", "poisson_ar1"])
    arguments = parser.parse_args()
    print("| Model | Method | CPU s | Standard error | Worst error | Reliable |")
    print("| --- " * 6 + "|")
    verdicts = []
    for name in arguments.models:
        case = latent_case(name, arguments.size)
        case.model.evidence("inla", 0.1)  # Compiles.
        (nested, arrived), (bridged, rival_arrived) = (
            measured(case, method, arguments.tolerance, seeds, arguments.max_seconds)
            for method, seeds in (("inla", 5), ("bridge", 1))
        )
        sooner = f"{'' if rival_arrived else 'over '}{bridged / nested:.0f} times sooner"
        verdicts.append(f"{name}: inla reaches {arguments.tolerance:g} {sooner if arrived else 'too late'}")
    print(*verdicts, sep="\n")


if __name__ == "__main__":
    main()
