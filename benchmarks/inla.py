"""How soon `inla` and NUTS with `bridge` reach a standard error, on latent AR(1) series.

Run `python -m benchmarks.inla`. Times are CPU seconds on one thread, without the compile. The truth comes from a
filter and a grid. A run that ends above the tolerance is given the time that it would need if its variance went on
falling in proportion, which is marked with ~.
"""

import time
from argparse import ArgumentParser

import numpy as np

from benchmarks.evidence.cases import Case, latent_case


def measured(case: Case, method: str, tolerance: float, seeds: int, max_seconds: float) -> float:
    """Prints a row, and gives the median seconds to the tolerance."""
    runs = []
    for seed in range(1, seeds + 1):
        began = time.process_time()
        result = case.model.evidence(method, tolerance, seed, threads=1, max_seconds=max_seconds)
        runs.append((time.process_time() - began, result.std_error, case.error(result), result.reliable))
    seconds, std_errors, errors, reliable = np.array(runs).T
    needed = float(np.median(seconds * np.maximum(std_errors / tolerance, 1) ** 2))
    cells = (
        case.name,
        method,
        f"{np.median(seconds):.2f}",
        f"{np.median(std_errors):.4f}",
        f"{np.abs(errors).max():.4f}",
        f"{reliable.sum():.0f}/{seeds}",
        f"{'~' * int(np.median(std_errors) > tolerance)}{needed:.2f}",
    )
    print(f"| {' | '.join(cells)} |", flush=True)
    return needed


def main() -> None:
    parser = ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=1000)
    parser.add_argument("--tolerance", type=float, default=0.01)
    parser.add_argument("--max-seconds", type=float, default=60.0, help="for each run")
    parser.add_argument("--models", nargs="+", default=["normal_ar1", "poisson_ar1"])
    arguments = parser.parse_args()
    print("| Model | Method | CPU s | Standard error | Worst error | Reliable | CPU s to the tolerance |")
    print("| --- " * 7 + "|")
    ratios = {}
    for name in arguments.models:
        case = latent_case(name, arguments.size)
        case.model.evidence("inla", 0.1)  # Compiles.
        nested, bridged = (
            measured(case, method, arguments.tolerance, seeds, arguments.max_seconds)
            for method, seeds in (("inla", 5), ("bridge", 1))
        )
        ratios[name] = bridged / nested
    for name, ratio in ratios.items():
        print(f"{name}: inla reaches {arguments.tolerance:g} {ratio:.0f} times sooner")


if __name__ == "__main__":
    main()
