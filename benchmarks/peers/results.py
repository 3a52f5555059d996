"""What was measured on one case, and the tables made from it."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from stanlite.protocols import FloatArray

# Each measure's peers. All are costs: `ess` is the time of one effective draw.
PEERS = {
    "gradient": ("cmdstan", "stanli", "stanli_fast"),
    "ess": ("cmdstan", "stanli", "stanli_fast"),
    "new": ("compile",),
    "cached": ("imports",),
    "evidence": ("compile",),
}
SPEEDS = (
    "gradient",
    "ess",
)  # Shown as the peer's time over stanlite's; the waits are shown the other way up.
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


def summary(results: Sequence[Result]) -> Iterator[str]:
    yield "Times are CPU times. A ratio is the median of its repeats, with their range."
    if any(result.sufficient_statistics for result in results):
        yield "† runs on sufficient statistics."
    if any(result.compile_kept for result in results):
        yield "* CmdStan's compile time is kept from an earlier run; --rebuild measures it again."
    yield ""
    yield _header(["measure", "cases", "ratio (quartiles of the cases)", "target", "met"])
    yield from _targets(results)
    yield ""
    for result in results:
        for what, why in result.failures.items():
            yield f"left out: {result.name}: {what}: {' '.join(why.split())[:200]}"


def _targets(results: Sequence[Result]) -> Iterator[str]:
    plain = [result for result in results if not result.sufficient_statistics]
    rows = [
        ("gradient against CmdStan, median", results, "gradient", "cmdstan", 50, 8),
        ("gradient against stanli, median", results, "gradient", "stanli", 50, 3),
        ("gradient against stanli's fast mode, median", results, "gradient", "stanli_fast", 50, 3),
        ("gradient against stanli's fast mode, worst", results, "gradient", "stanli_fast", 0, 1),
        ("gradient against CmdStan, no sufficient statistics, median", plain, "gradient", "cmdstan", 50, 4),
        ("gradient against CmdStan, worst", results, "gradient", "cmdstan", 0, 0.8),
        ("gradient against CmdStan, reached by 95%", results, "gradient", "cmdstan", 5, 1),
        ("new program to first gradient over CmdStan's compile, median", results, "new", "compile", 50, 0.25),
        ("new program to first gradient over CmdStan's compile, worst", results, "new", "compile", 100, 1),
        ("cached program over importing numba and SciPy, median", results, "cached", "imports", 50, 2),
        ("cached program over importing numba and SciPy, worst", results, "cached", "imports", 100, 2),
        ("empty cache to evidence over CmdStan's compile, median", results, "evidence", "compile", 50, 1),
        ("least bulk ESS a second against CmdStan, median", results, "ess", "cmdstan", 50, 5),
        ("least bulk ESS a second against stanli, median", results, "ess", "stanli", 50, 2),
        ("least bulk ESS a second against stanli's fast mode, median", results, "ess", "stanli_fast", 50, 2),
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
        sign, met = ("≥", figure >= target) if measure in SPEEDS else ("≤", figure <= target)
        yield _row(
            [label, f"{len(ratios)} of {len(cases)}", shown, f"{sign} {target}×", "yes" if met else "NO"]
        )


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
