"""Functions that choose between their arguments, or jump."""

from stanlite_runtime.subset import routine


@routine(inline=True)
def absolute(x: float) -> float:
    return abs(x)


@routine(inline=True)
def sign(x: float) -> float:
    """1, -1, or x itself if that is zero or NaN."""
    return 1.0 if x > 0.0 else (-1.0 if x < 0.0 else x)


@routine(inline=True)
def fmax(a: float, b: float, ties_to_b: int) -> float:
    return a if (a > b if ties_to_b != 0 else a >= b) or b != b else b


@routine(inline=True)
def fmin(a: float, b: float, ties_to_b: int) -> float:
    return a if (a < b if ties_to_b != 0 else a <= b) or b != b else b


@routine(inline=True)
def fdim(a: float, b: float) -> float:
    return 0.0 if a <= b else a - b


@routine(inline=True)
def step(x: float) -> float:
    return 0.0 if x < 0.0 else 1.0


@routine(inline=True)
def to_int(x: float) -> int:
    """x rounded toward zero, or 0 where no int holds it: the caller checks the range."""
    return int(x if abs(x) <= 9e18 else 0.0)


@routine(inline=True)
def pass_unless_zero(guard: float, x: float) -> float:
    """x, or 0 where `guard` is 0. It keeps a NaN or an infinity out of a slope at the edge of a domain."""
    return 0.0 if guard == 0.0 else x
