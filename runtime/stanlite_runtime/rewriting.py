"""What the compiler's passes put in the place of a program's own arithmetic."""

from stanlite_runtime.primitives import c_exp, c_log
from stanlite_runtime.subset import routine


@routine(inline=True)
def multiply_add(a: float, b: float, c: float) -> float:
    """Fused where the processor can."""
    return a * b + c


@routine(inline=True)
def slope_only(x: float, slope: float) -> float:
    """Adds nothing to a value. The library gives it the derivative `slope` in `x`."""
    return -0.0


@routine(inline=True, exact=True)
def single_log1p(x: float) -> float:
    """By C's `log`, which is quicker than its `log1p`. What rounding took from 1 + x is put back, where it matters."""
    rounded = 1.0 + x
    return c_log(rounded) + ((x - (rounded - 1.0)) * (1.0 - x) if abs(x) < 0.5 else 0.0)


@routine(inline=True)
def single_inv_logit(x: float) -> float:
    small = c_exp(-abs(x))
    return (small if x < 0.0 else 1.0) / (1.0 + small)
