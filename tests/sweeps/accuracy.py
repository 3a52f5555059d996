"""The default `evidence` and `compare` against known answers.

    python -m tests.sweeps.accuracy [FOLDER | PAIRS.json] [--seeds N] [--tolerance T]

tests/cases/README.md has the formats and the outcomes. The exit status is 1 if any answer is wrong. A run has
one thread and a budget of wall time, so keep a core free.
"""

import json
import math
import statistics
import sys
import time
import warnings
from argparse import ArgumentParser
from collections import Counter
from pathlib import Path

import stanlite

CASES = Path(__file__).resolve().parents[1] / "cases"
OUTCOMES = ("right", "asked", "flagged", "refused", "WRONG")
FIRST_SEED = 7
_SLACK, _MOST_ERRORS = 0.002, 4.5
_SAME_MODEL = 0.08  # The largest log Bayes factor between two spellings, at the default tolerance.


def error_of(result, truth):
    """None if there is no number. Under an improper prior the log integral stands in for the evidence."""
    key = "log_integral" if truth["log_evidence"] is None else "log_evidence"
    value = getattr(result, key)
    return None if value is None else value - truth[key]


def outcome_of(result, truth):
    if (error := error_of(result, truth)) is None:
        return "asked" if "arguable" in truth else "refused"
    if not result.reliable:
        return "flagged"
    allowed = _SLACK + _MOST_ERRORS * math.hypot(result.std_error or 0.0, truth["uncertainty"])
    return "right" if abs(error) <= allowed else "WRONG"


def score_case(folder, seed, tolerance, observed=None):
    """One of `OUTCOMES`, and the figures behind it."""
    truth = json.loads((folder / "truth.json").read_text())
    try:
        model = stanlite.Model(folder / "model.stan", folder / "data.json", observed=observed)
        result = model.evidence(seed=seed, tolerance=tolerance, threads=1)
    except stanlite.StanliteError as error:
        return "refused", error.problem
    error = error_of(result, truth)
    if error is None and "observed" in truth and observed is None:
        outcome, figures = score_case(folder, seed, tolerance, truth["observed"])
        return "asked" if outcome == "right" else outcome, f"{figures}  with observed="
    integral = None if result.log_integral is None else result.log_integral - truth["log_integral"]
    figures = f"{_number(error, '+')} ± {_number(result.std_error)}  integral {_number(integral, '+')}"
    return outcome_of(result, truth), f"{figures}  {result.method}"


def _number(value, sign=""):
    return "none" if value is None else f"{value:{sign}.3f}"


def score_pair(pair, seed, tolerance):
    """One of `OUTCOMES`, and what was expected, with the first warning if the judgement is wrong."""
    try:
        results = {
            side: stanlite.Model(**pair[side]).evidence(seed=seed, tolerance=tolerance, threads=1)
            for side in "ab"
        }
    except stanlite.StanliteError as error:
        return "refused", error.problem
    found = stanlite.compare(results)
    if pair["expect"] == "unsound":
        is_right = not found.reliable
    else:
        is_right = found.reliable and not found.warnings
        if is_right and pair["expect"] == "same":
            is_right = abs(found.bayes_factor("a", "b").log_bayes_factor) < _SAME_MODEL
    reason = "" if is_right or not found.warnings else f": {found.warnings[0]}"
    return "right" if is_right else "WRONG", pair["expect"] + reason


def main(words=None):
    parser = ArgumentParser("python -m tests.sweeps.accuracy", description=__doc__.partition("\n")[0])
    parser.add_argument(
        "path",
        nargs="?",
        type=Path,
        default=CASES / "evidence",
        help="a case, a folder of cases, or a JSON file of pairs (default: tests/cases/evidence)",
    )
    parser.add_argument("--seeds", type=int, default=1, help=f"how many, from {FIRST_SEED}")
    parser.add_argument("--tolerance", type=float, default=0.02)
    arguments = parser.parse_args(words)
    path = arguments.path
    if path.is_file() and path.suffix == ".json":
        score, items = score_pair, list(json.loads(path.read_text()).items())
    else:
        score, items = (
            score_case,
            [(each.parent.name, each.parent) for each in sorted(path.rglob("truth.json"))],
        )
    if not items:
        parser.error(f"{path} holds no cases or pairs")
    if arguments.seeds < 1:
        parser.error("--seeds must be at least 1")
    counts, seconds, width = Counter(), [], max(len(name) for name, _ in items)
    for name, item in items:
        for seed in range(FIRST_SEED, FIRST_SEED + arguments.seeds):
            start = time.process_time()
            with warnings.catch_warnings(action="ignore"):
                outcome, figures = score(item, seed, arguments.tolerance)
            seconds.append(time.process_time() - start)
            counts[outcome] += 1
            print(f"{name:{width}}  {outcome:8} {figures}  {seconds[-1]:.1f} s", flush=True)
    totals = ", ".join(f"{counts[outcome]} {outcome}" for outcome in OUTCOMES)
    print(f"of {counts.total()}: {totals}; median {statistics.median(seconds):.1f} s")
    return int(counts["WRONG"] > 0)


if __name__ == "__main__":
    sys.exit(main())
