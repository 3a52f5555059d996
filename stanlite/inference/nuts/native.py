"""The sampler's machine code, which is compiled once and kept on disk."""

from collections.abc import Callable
from functools import cache

from stanlite.progress import Activity
from stanlite_runtime import trajectories


@cache
def load_sampler() -> Callable[..., int]:
    """`trajectories.run`, without the GIL."""
    from stanlite_runtime.jit.native import compile_routine

    with Activity("compiling the sampler, once"):
        return compile_routine(trajectories.run)
