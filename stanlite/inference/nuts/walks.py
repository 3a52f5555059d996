"""The chains of `sample`, each as a series of tasks, and what is kept of them after Ctrl-C."""

import time
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from stanlite.inference.nuts.chain import (
    POSTERIOR,
    STAN_WINDOWS,
    STATISTIC_NAMES,
    Chain,
    Draws,
    regularised_spread,
)
from stanlite.inference.nuts.metrics import GRADIENT_WINDOWS, metric_from_gradients
from stanlite.inference.workers import Workers
from stanlite.numerics.starts import Init, find_start
from stanlite.progress import Activity
from stanlite.protocols import Density, FloatArray
from stanlite.results.runs import ChainRun, Settings

ADAPTATIONS = {
    "gradients": (GRADIENT_WINDOWS, metric_from_gradients),
    "draws": (STAN_WINDOWS, regularised_spread),
}
# Another process hands its draws back this often, so that little is lost with it.
_STRETCH_SECONDS = 1.0


@dataclass(slots=True)
class Walk:
    """One chain's state between tasks."""

    init: Init
    random: np.random.Generator
    step_size: float
    inverse_metric: FloatArray | None  # The first, until the chain has it.
    chain: Chain | None = None
    warmup_seconds: float | None = None
    sampling_seconds: float = 0.0
    iterations: int = 0  # After warm-up.


def run_chains(
    density: Density,
    settings: Settings,
    walks: list[Walk],
    workers: Workers,
    shown: Activity,
) -> tuple[Settings, list[ChainRun]]:
    """After Ctrl-C, the finished draws, with settings that say so. If there are none, it is raised."""
    if settings.fixed_param:
        return settings, workers.map(partial(_stand_still, density, settings), walks)
    kept: list[list[Draws]] = [[] for _ in walks]

    def carry_on(index: int, result: tuple[Walk, Draws | None]) -> Walk | None:
        walk, draws = result
        assert walk.chain is not None
        walks[index] = walk
        if draws is None:
            shown.say(f"chain {index + 1}: warm-up done, step size {walk.chain.step_size:.3g}")
            return walk
        kept[index].append(draws)
        if walk.iterations < settings.iter_sampling:
            return walk
        walk.chain.rest()
        shown.say(f"chain {index + 1}: sampling done")
        return None

    shown.count(lambda: sum(walk.chain.transitions() for walk in walks if walk.chain))
    try:
        workers.map(partial(_advance, density, settings, workers.shares_memory), walks, carry_on)
    except KeyboardInterrupt:
        finished = [
            _finished(walk, parts, workers.shares_memory) for walk, parts in zip(walks, kept, strict=True)
        ]
        length = _best_length([len(draws) if draws else 0 for draws in finished])
        if not length:
            raise
        runs = [
            _as_run(walk, Draws(draws.points[:length].copy(), draws.statistics[:length].copy()))
            for walk, draws in zip(walks, finished, strict=True)
            if draws and len(draws) >= length
        ]
        iterations = min(length * settings.thin, settings.iter_sampling)
        return replace(settings, iter_sampling=iterations, interrupted=True), runs
    return settings, [_as_run(walk, _joined(parts)) for walk, parts in zip(walks, kept, strict=True)]


def _advance(
    density: Density, settings: Settings, all_at_once: bool, walk: Walk
) -> tuple[Walk, Draws | None]:
    """Warm-up, and after it a stretch of draws. Where the stretches end has no effect on the draws."""
    began = time.perf_counter()
    if walk.chain is None:
        walk.chain = Chain(
            density,
            find_start(density, walk.init, walk.random, POSTERIOR),
            walk.random,
            inverse_metric=walk.inverse_metric,
            step_size=walk.step_size,
            max_treedepth=settings.max_treedepth,
        )
        walk.inverse_metric = None
        _warm_up(walk.chain, settings)
        walk.chain.latest_draws = None
        walk.warmup_seconds = time.perf_counter() - began
        return walk, None
    count = settings.iter_sampling - walk.iterations
    if not all_at_once:
        pace = (walk.iterations or settings.iter_warmup) / (walk.sampling_seconds or walk.warmup_seconds or 1)
        count = min(count, max(1, int(_STRETCH_SECONDS * pace / settings.thin)) * settings.thin)
    try:
        draws = walk.chain.draw(count, thin=settings.thin)
    finally:
        walk.sampling_seconds += time.perf_counter() - began
    walk.iterations += count
    return walk, draws


def _warm_up(chain: Chain, settings: Settings) -> None:
    if settings.adapt_engaged:
        chain.warm_up(
            settings.iter_warmup,
            adapt_delta=settings.adapt_delta,
            adapt_metric=settings.metric != "unit_e",
            windows=settings.windows,
            learn_metric=ADAPTATIONS[settings.adapt_from][1],
        )
    else:
        chain.draw(settings.iter_warmup, thin=max(settings.iter_warmup, 1))


def _stand_still(density: Density, settings: Settings, walk: Walk) -> ChainRun:
    point = np.empty(0)
    if density.dim:
        point = find_start(density, walk.init, walk.random, POSTERIOR, gradient=False)
    count = -(-settings.iter_sampling // settings.thin)
    draws = Draws(np.tile(point, (count, 1)), np.zeros((count, len(STATISTIC_NAMES))))
    return ChainRun(draws, np.nan, np.ones(density.dim), 0.0, 0.0)


def _finished(walk: Walk, parts: Sequence[Draws], is_here: bool) -> Draws | None:
    if is_here and walk.chain and walk.warmup_seconds is not None and (so_far := walk.chain.latest_draws):
        return so_far()
    return _joined(parts) if parts else None


def _best_length(lengths: Sequence[int]) -> int:
    """A fit's chains are of one length. This keeps most draws, if shorter chains are left out."""
    ordered = sorted(lengths, reverse=True)
    return max((count * length, count, length) for count, length in enumerate(ordered, 1))[2]


def _joined(parts: Sequence[Draws]) -> Draws:
    if len(parts) == 1:
        return parts[0]
    return Draws(np.concatenate([p.points for p in parts]), np.concatenate([p.statistics for p in parts]))


def _as_run(walk: Walk, draws: Draws) -> ChainRun:
    assert walk.chain is not None and walk.warmup_seconds is not None
    chain = walk.chain
    return ChainRun(draws, chain.step_size, chain.inverse_metric, walk.warmup_seconds, walk.sampling_seconds)
