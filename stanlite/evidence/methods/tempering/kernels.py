"""Stein kernels: base kernels under an operator that gives each of their sections mean zero."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial.distance import cdist, pdist
from scipy.special import gammaln, kve

from stanlite.calls import checked_call, checked_init
from stanlite.errors import UsageError
from stanlite.evidence.methods.tempering import arrays
from stanlite.numerics import options
from stanlite.protocols import FloatArray

MOST_DRAWS = 3000
_PARAMETERS = {"gaussian": "σ", "matern": "λν", "RQ": "σ", "product": "ab", "prodsim": "ab"}
KERNEL_NAMES = tuple(_PARAMETERS)
_SMOOTHNESS = {1: 2.5, 2: 4.5}
_MOST_SMOOTHNESS = 30.0  # Beyond it the Bessel function overflows, and the kernel is all but Gaussian.
_DECAY = 0.1


@checked_init
@dataclass(frozen=True, slots=True)
class Kernel:
    """A control functional.

    `sigma` is σ for `gaussian` and `RQ`, λ or (λ, ν) for `matern`, and (a, b) for `product` and `prodsim`. Left
    out, the length is the median heuristic's, ν is 2.5 or 4.5 by Stein order, and a is 0.1. `nugget`, relative
    to the Gram matrix's diagonal, is by default the least that its conditioning needs. `one_in_denom` adds one
    to the estimate's denominator, which shrinks it towards zero.

    `kernel` is one of those five names, and `stein_order`, 1 or 2, is the order of the Stein operator.
    """

    kernel: str = "RQ"
    stein_order: int = 1
    sigma: float | Sequence[float] | None = None
    nugget: float | None = None
    one_in_denom: bool = False

    def __post_init__(self) -> None:
        options.one_of("kernel", self.kernel, KERNEL_NAMES)
        options.whole_number("stein_order", self.stein_order, 1, 2)
        options.flag("one_in_denom", self.one_in_denom)
        if self.stein_order == 2 and self.kernel not in _RADIAL:
            raise UsageError(f"the kernel `{self.kernel}` has only `stein_order` 1")
        if self.nugget is not None and not (np.isscalar(self.nugget) and self.nugget == 0):
            options.positive_number("nugget", self.nugget)
        if self.sigma is not None:
            object.__setattr__(self, "sigma", self._checked_sigma())

    def _checked_sigma(self) -> tuple[float, ...]:
        given = np.atleast_1d(np.asarray(self.sigma, object))
        values = [options.positive_number("sigma", value) for value in given]
        if self.kernel == "matern" and len(values) == 1:
            values.append(_SMOOTHNESS[self.stein_order])
        if len(values) != len(letters := _PARAMETERS[self.kernel]):
            raise UsageError(
                f"`sigma` of the kernel `{self.kernel}` is ({', '.join(letters)}), not {self.sigma!r}",
                hint="to choose among several values, give a list of kernels",
            )
        if self.kernel == "matern" and not self.stein_order < values[1] <= _MOST_SMOOTHNESS:
            raise UsageError(
                f"ν must be above `stein_order` and at most {_MOST_SMOOTHNESS:g}, not {values[1]:g}"
            )
        return tuple(values)


@checked_call
def median_heuristic(samples: ArrayLike) -> float:
    """A kernel's length scale, √(median ‖x − y‖² / 2) over pairs of distinct rows of `samples` (N, d).

    Of more than 3,000 rows, an even selection is used.
    """
    points = np.unique(arrays.reals("samples", samples, ("N", "d")), axis=0)
    if len(points) < 2:
        raise UsageError("the median heuristic needs two distinct draws")
    return math.sqrt(np.median(pdist(points[:: math.ceil(len(points) / MOST_DRAWS)], "sqeuclidean")) / 2)


@checked_call
def stein_gram(samples: ArrayLike, scores: ArrayLike, kernel: Kernel) -> FloatArray:
    """The (N, N) matrix K₀ of the Stein kernel made from `kernel`, between each pair of `samples` (N, d).

    `scores` are the gradients of the log density at the samples.
    """
    points, slopes = arrays.draws_and_scores(samples, scores)
    if not isinstance(kernel, Kernel):
        raise UsageError(f"`kernel` must be a Kernel, not {kernel!r}")
    refuse_too_many(len(points))
    return stein_kernel(with_defaults(kernel, points), points, slopes, points, slopes)


def refuse_too_many(count: int) -> None:
    if count > MOST_DRAWS:
        raise UsageError(
            f"a kernel's cost is cubic in the number of draws, and {count} are more than {MOST_DRAWS}",
            hint="thin them, or name those to fit on with `est_inds`",
        )


def with_defaults(kernel: Kernel, points: FloatArray) -> Kernel:
    if kernel.sigma is not None:
        return kernel
    length = median_heuristic(points)
    return replace(kernel, sigma=length if kernel.kernel in _RADIAL else (_DECAY, length))


def stein_kernel(kernel: Kernel, x: FloatArray, sx: FloatArray, y: FloatArray, sy: FloatArray) -> FloatArray:
    """k₀ between each row of `x` and of `y`, whose scores are `sx` and `sy`."""
    assert isinstance(kernel.sigma, tuple)
    dim, z, centre = x.shape[1], cdist(x, y, "sqeuclidean"), y.mean(axis=0)
    if kernel.kernel not in _RADIAL:
        return _decaying(kernel, z, x, sx, y, sy)
    x, y = x - centre, y - centre
    # Each score along x − y, and the scores' product.
    along_x, along_y = (sx * x).sum(axis=1)[:, None] - sx @ y.T, x @ sy.T - (sy * y).sum(axis=1)
    both = sx @ sy.T
    k = _RADIAL[kernel.kernel](z, 2 * kernel.stein_order, *kernel.sigma)
    if kernel.stein_order == 1:
        return np.asarray(-4 * z * k[2] + 2 * k[1] * (along_y - along_x - dim) + both * k[0])
    # The first two derivatives in z of the Laplacian of k.
    first, second = 4 * z * k[3] + (4 + 2 * dim) * k[2], 4 * z * k[4] + (8 + 2 * dim) * k[3]
    return np.asarray(
        4 * z * second
        + 2 * first * (dim + along_x - along_y)
        - 4 * k[2] * along_x * along_y
        - 2 * k[1] * both
    )


def _decaying(
    kernel: Kernel, z: FloatArray, x: FloatArray, sx: FloatArray, y: FloatArray, sy: FloatArray
) -> FloatArray:
    """k₀ = k ((∇ₓ log k + s(x)) · (∇ᵧ log k + s(y)) + ∇ₓ · ∇ᵧ log k)."""
    assert isinstance(kernel.sigma, tuple)
    a, b = kernel.sigma
    of_x, of_y = a * (x**2).sum(axis=1)[:, None], a * (y**2).sum(axis=1)
    total = np.full(z.shape, x.shape[1] / b**2)
    if kernel.kernel == "product":
        decay = decay_x = decay_y = 1 / (1 + of_x + of_y)
        total += (2 * a * decay) ** 2 * (x @ y.T)
    else:
        decay_x, decay_y = 1 / (1 + of_x), 1 / (1 + of_y)
        decay = decay_x * decay_y
    for j in range(x.shape[1]):
        pull = (x[:, j, None] - y[:, j]) / b**2
        at_x = sx[:, j, None] - pull - 2 * a * decay_x * x[:, j, None]
        total += at_x * (sy[:, j] + pull - 2 * a * decay_y * y[:, j])
    return np.asarray(np.exp(-z / (2 * b**2)) * decay * total)


def _gaussian(z: FloatArray, order: int, sigma: float) -> list[FloatArray]:
    k = np.exp(-z / sigma**2)
    return [k * (-(sigma**-2)) ** j for j in range(order + 1)]


def _rational_quadratic(z: FloatArray, order: int, sigma: float) -> list[FloatArray]:
    k = 1 / (1 + z / sigma**2)
    return [math.factorial(j) * (-(sigma**-2)) ** j * k ** (j + 1) for j in range(order + 1)]


def _matern(z: FloatArray, order: int, length: float, nu: float) -> list[FloatArray]:
    """The derivative of r^μ K_μ(r) in r² is −r^(μ−1) K_(μ−1)(r) / 2."""
    r = np.sqrt(2 * nu * z) / length
    apart = r > 1e-8
    r, constant = np.where(apart, r, 1.0), (1 - nu) * math.log(2) - gammaln(nu)
    derivatives = []
    for j in range(order + 1):
        mu = nu - j
        # One that is infinite at zero is always multiplied by a power of z that outweighs it.
        at_zero = math.exp(constant + (mu - 1) * math.log(2) + gammaln(mu)) if mu > 0 else 0.0
        values = np.where(apart, np.exp(constant + mu * np.log(r) - r) * kve(mu, np.minimum(r, 1e6)), at_zero)
        derivatives.append(values * (-nu / length**2) ** j)
    return derivatives


# Each gives a kernel and its derivatives in z = ‖x − y‖², up to an order.
_RADIAL: dict[str, Callable[..., list[FloatArray]]] = {
    "gaussian": _gaussian,
    "matern": _matern,
    "RQ": _rational_quadratic,
}
