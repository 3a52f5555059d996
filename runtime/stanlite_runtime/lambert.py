"""The two real branches of Lambert's W, the inverse of w exp(w)."""

from stanlite_runtime.elementary import log, log1p
from stanlite_runtime.primitives import INF, sqrt
from stanlite_runtime.subset import routine

# W about the branch point, in p = ±sqrt(2 (e x + 1)); highest power first.
_BRANCH_SERIES = (
    -1963 / 204120,
    680863 / 43545600,
    -221 / 8505,
    769 / 17280,
    -43 / 540,
    11 / 72,
    -1 / 3,
    1.0,
    -1.0,
)


@routine
def _branch_distance(x: float) -> float:
    above = (x + 0.36787944117144233) - 1.2428753672788363e-17  # 1 / e, in two parts.
    return sqrt(5.43656365691809 * max(above, 0.0))


@routine
def _about_branch(p: float) -> float:
    w = 0.0
    for c in _BRANCH_SERIES:
        w = w * p + c
    return w


@routine
def _refined(x: float, w: float) -> float:
    """Halley's method on w + log(w / x) = 0, which never overflows."""
    for _ in range(4):
        miss = w + (log(w / x) if w > -600.0 else log(-w) - log(-x))
        w -= w * miss / ((1.0 + w) + 0.5 * miss / (1.0 + w))
    return w


@routine
def lambert_w0(x: float) -> float:
    if abs(x) < 1e-17 or not x < INF:
        return x
    if x > -0.25:
        rough = log1p(x)
        return _refined(x, rough * (1.0 - log1p(rough) / (2.0 + rough)))
    p = _branch_distance(x)
    return _about_branch(p) if p < 0.04 else _refined(x, _about_branch(p))


@routine
def lambert_wm1(x: float) -> float:
    if x == 0.0:
        return -INF
    if not x <= -0.25:
        return _refined(x, log(-x) - log(-log(-x)))
    p = _branch_distance(x)
    return _about_branch(-p) if p < 0.04 else _refined(x, _about_branch(-p))
