"""Owen's T function, by quadrature of its defining integral."""

from stanlite_runtime.elementary import exp
from stanlite_runtime.normal import INV_SQRT_TWO_PI, Phi, normal_density
from stanlite_runtime.primitives import INF, NAN, atan, copysign
from stanlite_runtime.subset import routine

# fmt: off
# The positive half of the 48-point Gauss-Legendre rule: the integrand is even.
_NODES = (0.03238017096286936, 0.0970046992094627, 0.1612223560688917, 0.22476379039468905,
    0.28736248735545555, 0.34875588629216075, 0.4086864819907167, 0.4669029047509584, 0.523160974722233,
    0.5772247260839727, 0.6288673967765136, 0.6778723796326639, 0.7240341309238146, 0.7671590325157404,
    0.8070662040294426, 0.8435882616243935, 0.8765720202742479, 0.9058791367155696, 0.9313866907065543,
    0.9529877031604309, 0.9705915925462473, 0.9841245837228269, 0.9935301722663508, 0.9987710072524261)
_WEIGHTS = (0.06473769681268392, 0.06446616443595009, 0.06392423858464819, 0.06311419228625402,
    0.062039423159892665, 0.06070443916589388, 0.059114839698395635, 0.057277292100403214,
    0.055199503699984165, 0.05289018948519367, 0.05035903555385447, 0.04761665849249048,
    0.04467456085669428, 0.04154508294346475, 0.03824135106583071, 0.03477722256477044,
    0.03116722783279809, 0.027426509708356948, 0.02357076083932438, 0.01961616045735553,
    0.015579315722943849, 0.01147723457923454, 0.0073275539012762625, 0.0031533460523058385)
# fmt: on


@routine
def _narrow(h: float, a: float) -> float:
    """T(h, a), for h >= 0 and a from 0 to 1."""
    end = 8.6 / h if h * a > 8.6 else a  # Past it the integrand is below 1e-16 of its peak.
    total = 0.0
    for i in range(len(_NODES)):
        x = end * _NODES[i]
        total += _WEIGHTS[i] * exp(-0.5 * (h * x) * (h * x)) / (1.0 + x * x)
    return INV_SQRT_TWO_PI * normal_density(h) * end * total


@routine
def owens_t(h: float, a: float) -> float:
    if h != h or a != a:
        return NAN
    if h == 0.0:
        return atan(a) / 6.283185307179586
    h, width = abs(h), abs(a)
    if h == INF:
        return 0.0
    if width <= 1.0:
        return copysign(_narrow(h, width), a)
    near, far = Phi(-h), Phi(-h * width)
    mirrored = _narrow(h * width, 1.0 / width) if far > 0.0 else 0.0
    return copysign(0.5 * (near + far) - near * far - mirrored, a)
