"""What was measured on one case, and the tables made from it."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from stanlite.protocols import FloatArray

# Each measure's peers. All are costs: `ess` is the time of one effective draw.
PEERS = {
    "gradient": ("cmdstan", "stanli", "stanli_fast"),
    "batch": ("cmdstan", "stanli_fast", "one_point"),
    "ess": ("cmdstan", "stanli", "stanli_fast"),
    "new": ("compile", "imports", "stanli_fast"),
    "cached": ("imports", "stanli_fast"),
    "evidence": ("compile",),
}
# These are shown as the peer's time over stanlite's, and the waits the other way up.
SPEEDS = ("gradient", "batch", "ess")
AGREEMENT = 1e-4  # Stan approximates some derivatives, and solvers have tolerances.


@dataclass(slots=True)
class Result:
    name: str
    compile_seconds: float | None = None
    compile_kept: bool = False
    sufficient_statistics: bool = False
    differences: dict[str, float] = field(default_factory=dict)  # From CmdStan, by contender.
    seconds: dict[str, dict[str, list[float]]] = field(
        default_factory=dict
    )  # By measure, contender and repeat.
    failures: dict[str, str] = field(default_factory=dict)

    def ratios(self, measure: str, peer: str) -> FloatArray | None:
        """One for each repeat."""
        seconds = self.seconds.get(measure, {})
        theirs = self.compile_seconds if peer == "compile" else seconds.get(peer)
        if theirs is None or "stanlite" not in seconds:
            return None
        ours = np.array(seconds["stanlite"])
        return theirs / ours if measure in SPEEDS else ours / theirs


def case_header(measures: Sequence[str]) -> str:
    cells = ["case", "compile", "difference"]
    for measure in measures:
        cells += [measure, *(f"{p} ÷ ours" if measure in SPEEDS else f"ours ÷ {p}" for p in PEERS[measure])]
    return _header(cells)


def case_row(result: Result, measures: Sequence[str]) -> str:
    cells = [
        result.name + " †" * result.sufficient_statistics,
        "" if result.compile_seconds is None else _time(result.compile_seconds) + " *" * result.compile_kept,
        f"{result.differences['stanlite']:.0e}" if "stanlite" in result.differences else "",
    ]
    for measure in measures:
        ours = result.seconds.get(measure, {}).get("stanlite")
        cells.append(_time(float(np.median(ours))) if ours else "")
        cells += [_spread(result.ratios(measure, peer), 0) for peer in PEERS[measure]]
    return _row(cells)


def summary(results: Sequence[Result], kind: str) -> Iterator[str]:
    """The targets depend on the `kind` of programs: `posteriordb`, `packages` or our `own`."""
    yield "Times are CPU times. A ratio is the median of its repeats, with their range."
    if any(result.sufficient_statistics for result in results):
        yield "† runs on sufficient statistics."
    if any(result.compile_kept for result in results):
        yield "* CmdStan's compile time is kept from an earlier run; --rebuild measures it again."
    yield ""
    yield _header(["measure", "cases", "ratio (quartiles of the cases)", "target", "met"])
    yield from _targets(results, kind)
    yield ""
    for result in results:
        for what, why in result.failures.items():
            yield f"left out: {result.name}: {what}: {' '.join(why.split())[:200]}"


def _targets(results: Sequence[Result], kind: str) -> Iterator[str]:
    """A row with no target is only reported."""
    plain = [result for result in results if not result.sufficient_statistics]
    cmdstan = {"posteriordb": 20, "own": 8}.get(kind)
    median, worst = (5, 1.5) if kind == "posteriordb" else (None, None)
    fast, new, cached = "stanli's fast mode", "empty cache to first gradient", "cached to first gradient"
    rows = [
        (f"gradient against {fast}, median", results, "gradient", "stanli_fast", 50, median),
        (f"gradient against {fast}, worst", results, "gradient", "stanli_fast", 0, worst),
        ("gradient against stanli, median", results, "gradient", "stanli", 50, None),
        ("gradient against CmdStan, median", results, "gradient", "cmdstan", 50, cmdstan),
        (
            "gradient against CmdStan, no sufficient statistics, median",
            plain,
            "gradient",
            "cmdstan",
            50,
            None,
        ),
        ("gradient against CmdStan, worst", results, "gradient", "cmdstan", 0, None),
        (f"batch against {fast}, median", results, "batch", "stanli_fast", 50, None),
        (f"batch against {fast}, worst", results, "batch", "stanli_fast", 0, None),
        ("batch against CmdStan, median", results, "batch", "cmdstan", 50, None),
        ("batch against our own one point, median", results, "batch", "one_point", 50, None),
        (f"{new} over CmdStan's compile, median", results, "new", "compile", 50, None),
        (
            f"{new} over CmdStan's compile, worst",
            results,
            "new",
            "compile",
            100,
            0.1 if kind == "packages" else None,
        ),
        (f"{new} over importing numba and SciPy, median", results, "new", "imports", 50, None),
        (f"{new} over {fast}, median", results, "new", "stanli_fast", 50, None),
        (f"{cached} over importing numba and SciPy, median", results, "cached", "imports", 50, 2),
        (f"{cached} over importing numba and SciPy, worst", results, "cached", "imports", 100, 2),
        (f"{cached} over {fast}, median", results, "cached", "stanli_fast", 50, None),
        ("empty cache to evidence over CmdStan's compile, median", results, "evidence", "compile", 50, 1),
        ("least bulk ESS a second against CmdStan, median", results, "ess", "cmdstan", 50, 5),
        ("least bulk ESS a second against stanli, median", results, "ess", "stanli", 50, 2),
        (f"least bulk ESS a second against {fast}, median", results, "ess", "stanli_fast", 50, 2),
        (f"least bulk ESS a second against {fast}, worst", results, "ess", "stanli_fast", 0, None),
    ]
    for label, cases, measure, peer, percentile, target in rows:
        ratios = {c.name: float(np.median(r)) for c in cases if (r := c.ratios(measure, peer)) is not None}
        if not ratios:
            continue
        values = np.array(list(ratios.values()))
        if percentile == 50:
            figure, shown = np.median(values), _spread(values, 25)
        else:
            figure = np.percentile(values, percentile, method="lower")
            shown = f"{figure:.3g}× ({next(name for name, ratio in ratios.items() if ratio == figure)})"
        verdict = ["", ""]
        if target is not None:
            sign, met = ("≥", figure >= target) if measure in SPEEDS else ("≤", figure <= target)
            verdict = [f"{sign} {target}×", "yes" if met else "NO"]
        yield _row([label, f"{len(ratios)} of {len(cases)}", shown, *verdict])


def _spread(ratios: FloatArray | None, percentile: float) -> str:
    if ratios is None:
        return ""
    low, middle, high = np.percentile(ratios, [percentile, 50, 100 - percentile])
    return f"{middle:.3g}× ({low:.3g}–{high:.3g})"


def _time(seconds: float) -> str:
    unit, size = ("s", 1.0) if seconds >= 0.1 else ("ms", 1e-3) if seconds >= 1e-3 else ("µs", 1e-6)
    return f"{seconds / size:.3g} {unit}"


def _header(cells: Sequence[str]) -> str:
    return f"{_row(cells)}\n{_row(['---'] * len(cells))}"


def _row(cells: Sequence[str]) -> str:
    return f"| {' | '.join(cells)} |"
