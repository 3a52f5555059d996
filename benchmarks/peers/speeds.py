"""What is measured on loaded models. Contenders take turns within each repeat, so a busy machine slows all alike."""

from collections import defaultdict
from collections.abc import Mapping
from contextlib import suppress

import numpy as np

from benchmarks.peers.contenders import Contender, Run, Stanlite
from benchmarks.peers.processes import Failure
from stanlite.protocols import FloatArray
from stanlite.results.diagnostics import ess_bulk

_TURN_SECONDS = 0.02
_FEWEST_ROWS, _MOST_ROWS, _MOST_NUMBERS = 16, 4096, 2**20
_SCATTER = 0.1


def usable_point(contender: Contender) -> FloatArray:
    """A seeded point with a finite density and gradient: near zero, or failing that in Stan's initial range."""
    random = np.random.default_rng(0)
    for radius in [0.5] * 20 + [2.0] * 100:
        point = random.uniform(-radius, radius, contender.dim)
        with suppress(Failure):
            _, value, gradient = contender.gradients(point, 1)
            if np.isfinite(value) and np.isfinite(gradient).all():
                return point
    raise Failure("no point has a finite gradient")


def difference(contender: Contender, reference: Contender, point: FloatArray) -> float:
    """The larger of the relative differences in value and in gradient."""
    if contender.dim != reference.dim:
        raise Failure(f"{contender.dim} coordinates, where CmdStan has {reference.dim}")
    found, expected = contender.gradients(point, 1)[1:], reference.gradients(point, 1)[1:]
    pairs = zip(found, expected, strict=True)
    return float(np.max([np.linalg.norm(a - b) / max(1.0, float(np.linalg.norm(b))) for a, b in pairs]))


def gradient_seconds(
    contenders: Mapping[str, Contender], point: FloatArray, repeats: int
) -> dict[str, list[float]]:
    calls = {name: _calls_in_a_turn(contender, point) for name, contender in contenders.items()}
    seconds: dict[str, list[float]] = {name: [] for name in contenders}
    for _ in range(repeats):
        for name, contender in contenders.items():
            seconds[name].append(contender.gradients(point, calls[name]).seconds / calls[name])
    return seconds


def batch_seconds(
    ours: Stanlite, contenders: Mapping[str, Contender], point: FloatArray, repeats: int
) -> dict[str, list[float]]:
    """Our time for each of a batch of different points near `point`, beside everyone's time for that one."""
    calls = {name: _calls_in_a_turn(contender, point) for name, contender in contenders.items()}
    rows = max(_FEWEST_ROWS, min(calls["stanlite"], _MOST_ROWS, _MOST_NUMBERS // max(len(point), 1)))
    points = point + np.random.default_rng(0).uniform(-_SCATTER, _SCATTER, (rows, len(point)))
    points = points[np.isfinite(ours.batch(points, 1)[1])]  # A rejection ends early.
    if not len(points):
        raise Failure("every point of the batch is rejected")
    batches = max(1, calls["stanlite"] // len(points))
    seconds: dict[str, list[float]] = defaultdict(list)
    for _ in range(repeats):
        seconds["stanlite"].append(ours.batch(points, batches)[0] / (batches * len(points)))
        for name, contender in contenders.items():
            each = contender.gradients(point, calls[name]).seconds / calls[name]
            seconds["one_point" if contender is ours else name].append(each)
    return dict(seconds)


def _calls_in_a_turn(contender: Contender, point: FloatArray) -> int:
    calls = 1
    while (seconds := contender.gradients(point, calls).seconds) < _TURN_SECONDS / 8:
        calls *= 4
    return max(1, round(calls * _TURN_SECONDS / seconds))


def seconds_per_effective_draw(
    contenders: Mapping[str, Contender], repeats: int, chains: int, iterations: int
) -> dict[str, list[float]]:
    """Warm-up and sampling, over the least bulk ESS of any parameter. Each repeat has its own seed."""
    for contender in contenders.values():
        contender.sample(1, 1, 2)  # Whatever is compiled on first use is not sampling.
    seconds: dict[str, list[float]] = {name: [] for name in contenders}
    for seed in range(1, repeats + 1):
        for name, contender in contenders.items():
            run = contender.sample(seed, chains, iterations)
            seconds[name].append(run.seconds / _least_ess(run))
    return seconds


def _least_ess(run: Run) -> float:
    """Constants, such as a correlation matrix's diagonal, are left out. A run that never moves counts as one draw."""
    columns = np.moveaxis(run.parameters, 2, 0)
    sizes = [ess_bulk(c) for c in columns if np.ptp(c) > 1e-12 * np.abs(c).max()]
    return float(np.nan_to_num(min(sizes, default=1.0), nan=1.0))
