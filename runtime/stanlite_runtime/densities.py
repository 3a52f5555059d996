"""Branch-free pieces of log densities, which vectorise inside loops over observations."""

from stanlite_runtime.jit import routine


@routine(inline=True)
def times_or_zero(weight: float, x: float) -> float:
    """The product, which a weight of zero makes zero even if `x` is infinite."""
    return 0.0 if weight == 0.0 else weight * x
