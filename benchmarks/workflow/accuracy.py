"""Errors and coverage on the conjugate regression: `python -m benchmarks.workflow.accuracy [--seeds 20]`."""

import argparse
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from benchmarks.workflow.conjugate import Regression, hypotheses, simulated

SCALES = np.geomspace(0.1, 30, 20)


def errors(case: Regression, seed: int) -> Iterator[tuple[str, Any, Any, bool]]:
    """Each quantity's name, its errors, their standard errors, and whether it is reliable."""
    exact, model = hypotheses(case), case.model
    for test in model.hypothesis(list(exact), seed=seed):
        yield test.hypothesis, test.log_bayes_factor - exact[test.hypothesis], test.std_error, test.reliable
    scaled = [replace(case, scale=each) for each in SCALES]
    for name in ("scale", "b"):
        curve = model.sensitivity(name, SCALES, seed=seed + 1000 * (name == "b"))
        yield (
            f"evidence against {name}",
            curve.log_evidence - [each.log_evidence for each in scaled],
            curve.std_error,
            curve.reliable,
        )
    for text, truth in {
        "b[1] == 0": [each.without(0) for each in scaled],
        "b[1] < b[2]": [each.between([1, -1], -np.inf, 0) for each in scaled],
    }.items():
        curve = model.sensitivity("b", SCALES, text, seed=seed)
        yield f"{text} against b", curve.log_bayes_factor - truth, curve.std_error, curve.reliable
    found = model.inclusion("b", seed=seed)
    yield "inclusion", found.log_bayes_factor - case.inclusion(), found.std_error, found.reliable


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=20)
    case, rows = simulated(), dict[str, list[Any]]()
    for seed in range(parser.parse_args(arguments).seeds):
        for name, *row in errors(case, seed):
            for key in (name, "all"):
                rows.setdefault(key, []).append(np.array(np.broadcast_arrays(*row)).reshape(3, -1))
    print("quantity                    numbers  reliable  largest error  largest z  within 2 s.e.")
    for name in sorted(rows, key=lambda name: name == "all"):
        error, spread, reliable = np.hstack(rows[name])
        z = np.abs(error / spread)
        print(
            f"{name:28}{len(z):7}{reliable.mean():10.0%}{np.abs(error).max():15.4f}"
            f"{z.max():11.1f}{np.mean(z < 2):15.0%}"
        )


if __name__ == "__main__":
    main()
