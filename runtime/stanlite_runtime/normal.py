"""The error function, and the standard normal's CDF and quantiles.

Coefficients are least-squares fits of relative error, made with mpmath at 60 digits; highest power first.
"""

from stanlite_runtime.elementary import exp, expm1, log
from stanlite_runtime.primitives import INF, copysign, fma, sqrt
from stanlite_runtime.subset import routine

SQRT_HALF = 0.7071067811865476
INV_SQRT_TWO_PI = 0.3989422804014327

# fmt: off
# exp(x²) erfc(x), for x from 0 up.
_ERFCX_TOP = (2.0920354044262043e-05, 0.00043509637156245837, 0.0044824542968280884,
    0.02965757992077373, 0.13834931238184553, 0.4731423699224811, 1.198914215434255,
    2.2240463036645814, 2.9013989043424138, 2.4232922070528975, 1.0)
_ERFCX_BOTTOM = (3.7080362088059044e-05, 0.0007711882392908976, 0.007963483560964628,
    0.0529522858588049, 0.24917170300687633, 0.8645207674954699, 2.2437028781310335, 4.336011675861643,
    6.092255063049618, 5.909030891300875, 3.5516713741484116, 1.0)
# erf(x) / x in x², for x up to 1/2.
_ERF = (1.4722699274400109e-06, -1.4845531998644718e-05, 0.00012053322205509779,
    -0.0008548297479645846, 0.005223977369799816, -0.026866170632682117, 0.11283791670924707,
    -0.37612638903183465, 1.1283791670955126)
# The quantile at 1/2 + q, over q, in 3/16 - q².
_CENTRE_TOP = (-996.5637976446541, 22451.668674563156, 144689.07671838198, 193426.76323610108,
    98808.60011238013, 23506.74383754899, 2784.1271244184445, 158.70199300133947, 3.4608936895057276)
_CENTRE_BOTTOM = (32854.47740802121, 106362.92622900115, 103088.64686929683, 42931.219051447886,
    8836.874415604167, 938.6011172156282, 49.125846116205665, 1.0)
# Minus the quantile at exp(-r²) in r - 3/2, for r from 1.6 to 28.
_TAIL_TOP = (2.4411953187897885e-09, 5.351721857423822e-07, 3.591817088222081e-05,
    0.0010554528945407584, 0.016069847763332493, 0.14058838246989228, 0.7544284781742553,
    2.5603111367661833, 5.459124080883401, 6.960024200347962, 4.717170583864235, 1.251372929057038)
_TAIL_BOTTOM = (1.7261835926972658e-09, 3.7583675354051045e-07, 2.4840703074516235e-05,
    0.0007101689650423823, 0.010358589339217445, 0.08531471742420071, 0.4227786464427804,
    1.291331275390197, 2.3715724499774136, 2.383797481954099, 1.0)
# fmt: on


@routine(inline=True)
def erfcx(x: float) -> float:
    """exp(x²) erfc(x), for x >= 0."""
    top = 0.0
    for c in _ERFCX_TOP:
        top = top * x + c
    bottom = 0.0
    for c in _ERFCX_BOTTOM:
        bottom = bottom * x + c
    return (0.5641895835477563 if x > 1e20 else top) / (x if x > 1e20 else bottom)


@routine(inline=True)
def _gaussian(x: float, rate: float) -> float:
    """exp(-rate x²) for a rate of 1 or 1/2, corrected for the rounding of x²."""
    size = 40.0 if abs(x) > 40.0 else abs(x)
    square = size * size
    return exp(-rate * square) * (1.0 - rate * fma(size, size, -square))


@routine(inline=True)
def erf(x: float) -> float:
    series = 0.0
    for c in _ERF:
        series = series * (x * x) + c
    far = copysign(1.0 - _gaussian(x, 1.0) * erfcx(abs(x)), x)
    return x * series if abs(x) < 0.5 else far


@routine(inline=True)
def erfc(x: float) -> float:
    tail = _gaussian(x, 1.0) * erfcx(abs(x))
    return 2.0 - tail if x < 0.0 else tail


@routine(inline=True)
def erf_slope(x: float) -> float:
    return 1.1283791670955126 * _gaussian(x, 1.0)


@routine(inline=True)
def normal_density(z: float) -> float:
    return INV_SQRT_TWO_PI * _gaussian(z, 0.5)


@routine(inline=True)
def Phi(z: float) -> float:
    tail = 0.5 * erfcx(abs(z) * SQRT_HALF) * _gaussian(z, 0.5)
    # Rounded twice, as Stan's (1 + erf) / 2 is: in 1 - Phi(z), the last bit decides the leading digits.
    return tail if z < 0.0 else 0.5 * (1.0 + (1.0 - 2.0 * tail))


@routine(inline=True)
def log_Phi(z: float) -> float:
    scaled = 0.5 * erfcx(abs(z) * SQRT_HALF)
    tail = scaled * _gaussian(z, 0.5)
    rest = 1.0 - tail
    # One logarithm serves both sides. On the right, what rounding took from `rest` is put back.
    return log(scaled if z < 0.0 else rest) + (-0.5 * z * z if z < 0.0 else (1.0 - rest) - tail)


@routine(inline=True)
def log_Phi_slope(z: float) -> float:
    scaled = 0.5 * erfcx(abs(z) * SQRT_HALF)
    height = _gaussian(z, 0.5)
    return INV_SQRT_TWO_PI * (1.0 if z < 0.0 else height) / (scaled if z < 0.0 else 1.0 - scaled * height)


@routine(inline=True)
def _central_quantile(q: float) -> float:
    """The quantile at 1/2 + q, for |q| up to 0.43."""
    s = 0.1875 - q * q
    top = 0.0
    for c in _CENTRE_TOP:
        top = top * s + c
    bottom = 0.0
    for c in _CENTRE_BOTTOM:
        bottom = bottom * s + c
    return q * top / bottom


@routine
def _tail_quantile(log_p: float) -> float:
    """Minus the quantile at exp(log_p), which is at most 0.077."""
    r = sqrt(-log_p)
    if r > 28.0:
        z = r / SQRT_HALF
        if r < 1e10:
            for _ in range(4):
                z += (log_Phi(-z) - log_p) / log_Phi_slope(-z)
        return z
    top = 0.0
    for c in _TAIL_TOP:
        top = top * (r - 1.5) + c
    bottom = 0.0
    for c in _TAIL_BOTTOM:
        bottom = bottom * (r - 1.5) + c
    return top / bottom


@routine
def inv_Phi(p: float) -> float:
    if abs(p - 0.5) <= 0.425:
        return _central_quantile(p - 0.5)
    return -_tail_quantile(log(p)) if p < 0.5 else _tail_quantile(log(1.0 - p))


@routine
def inv_log_Phi(log_p: float) -> float:
    if log_p < -2.59:
        return -_tail_quantile(log_p)
    if log_p > -0.078:
        return INF if log_p == 0.0 else _tail_quantile(log(-expm1(log_p)))
    return _central_quantile(0.5 * expm1((log_p + 0.6931471805599453) + 2.3190468138462996e-17))


@routine
def inv_erfc(p: float) -> float:
    if p < 0.15:
        return SQRT_HALF * _tail_quantile(log(p) - 0.6931471805599453)
    return -SQRT_HALF * inv_Phi(0.5 * p)
