"""The record of a run: what was asked for, and what each chain gave."""

from dataclasses import dataclass

from stanlite.inference.nuts.chain import Draws, Windows
from stanlite.protocols import FloatArray


@dataclass(frozen=True, slots=True)
class Settings:
    """The sampler's options, checked."""

    iter_warmup: int
    iter_sampling: int
    thin: int
    seed: int
    adapt_engaged: bool
    adapt_delta: float
    adapt_from: str
    windows: Windows
    max_treedepth: int
    metric: str
    fixed_param: bool
    interrupted: bool = False  # `iter_sampling` is then what was done.


@dataclass(frozen=True, slots=True)
class ChainRun:
    """One chain's kept draws, and what its warm-up found."""

    draws: Draws
    step_size: float
    inverse_metric: FloatArray
    warmup_seconds: float
    sampling_seconds: float
