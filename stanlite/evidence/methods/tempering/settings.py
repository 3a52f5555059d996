"""The options of `method="smc"` and `method="ti"`."""

from dataclasses import dataclass
from typing import Any

from stanlite.errors import UsageError
from stanlite.evidence.methods.tempering import arrays
from stanlite.evidence.methods.tempering.controls import Chooser, Option
from stanlite.evidence.methods.tempering.kernels import KERNEL_NAMES, Kernel
from stanlite.evidence.methods.tempering.polynomials import Polynomial
from stanlite.numerics import options
from stanlite.protocols import Density, FloatArray

_RHO = 0.9
_FITS: dict[str, dict[str, Any]] = {
    "least_squares": {"regul_reg": False},
    "ridge": {"alpha_elnet": 0.0},
    "lasso": {},
}
_MOST_DIMENSIONS = {2: 15, 1: 150}  # For the default polynomial of each order.


@dataclass(frozen=True, slots=True)
class FromPrior:
    """What a model makes of `path="prior"`. Its density has no likelihood, so none can reject a prior draw."""

    density: Density


@dataclass(frozen=True, slots=True)
class Settings:
    """`order` is the quadrature's, or None for SMC's ratios."""

    order: int | None
    prior: Density | None
    rho: float
    temperatures: FloatArray | None
    chooser: Chooser | None

    @property
    def from_prior(self) -> bool:
        return self.prior is not None


def read_settings(
    dim: int,
    order: int | None,
    *,
    path: object = "reference",
    rho: object = None,
    temperatures: Any = None,
    control_variates: object = None,
    polyorder: Any = None,
    stein_order: Any = None,
) -> Settings:
    prior = path.density if isinstance(path, FromPrior) else None
    if prior is None and options.one_of("path", path, ("reference", "prior")) == "prior":
        raise UsageError("only a Model has a prior for a path to start from")
    if rho is not None and temperatures is not None:
        raise UsageError("`rho` chooses the temperatures, so it cannot be used with `temperatures`")
    default_order = max((q for q, most in _MOST_DIMENSIONS.items() if dim <= most), default=0)
    if control_variates is None:
        # A fitted reference has already taken out what a quadratic could.
        wanted = polyorder is not None or (prior is not None and default_order)
        control_variates = "least_squares" if wanted else "none"
    given = list(control_variates) if isinstance(control_variates, list | tuple) else [control_variates]
    for option, value, names in (("polyorder", polyorder, _FITS), ("stein_order", stein_order, KERNEL_NAMES)):
        if value is not None and not any(isinstance(each, str) and each in names for each in given):
            raise UsageError(f"`{option}` needs `control_variates` to name one of {', '.join(names)}")
    polyorder = max(default_order, 1) if polyorder is None else polyorder
    chosen = [
        _option(each, polyorder, 1 if stein_order is None else stein_order) for each in given or [given]
    ]
    return Settings(
        order,
        prior,
        options.positive_number("rho", _RHO if rho is None else rho, 1),
        None if temperatures is None else arrays.ladder("temperatures", temperatures),
        None if chosen == [Polynomial(0)] else Chooser(tuple(chosen)),
    )


def _option(given: object, polyorder: float, stein_order: int) -> Option:
    if isinstance(given, Option):
        return given
    name = options.one_of("control_variates", given, ("none", *_FITS, *KERNEL_NAMES))
    if name == "none":
        return Polynomial(0)
    return Polynomial(polyorder, **_FITS[name]) if name in _FITS else Kernel(name, stein_order)
