"""All that inference knows of a model."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from enum import IntEnum
from typing import Any, NamedTuple, NoReturn, Protocol, runtime_checkable

import numpy as np
from numpy.typing import NDArray

from stanlite.errors import StanliteError

FloatArray = NDArray[np.float64]


class Status(IntEnum):
    """What a kernel returns."""

    OK = 0
    REJECTED = 1  # The density is zero here: a failed argument check, or `reject`.
    FATAL = 2  # The program is wrong: a bad index or size, or `fatal_error`.


class Weights(NamedTuple):
    """What multiplies each kind of term. A kind with weight zero is left out, even if it is infinite."""

    prior: float = 1.0
    likelihood: float = 1.0
    jacobian: float = 1.0


POSTERIOR = Weights()


class Kernel(Protocol):
    """A native log density with its own work space: one thread at a time may call it, without the GIL.

    `address` is that of the C function

        int64_t f(int64_t context, double *point, double *weights, double *gradient, double *terms)

    which returns a `Status`. `weights` has the three `Weights`. `terms` receives four numbers: the
    weighted total, then the unweighted prior, likelihood and Jacobian. `gradient` receives the gradient
    of the total; a value-only kernel leaves it alone. Both addresses are valid while this object lives.
    """

    @property
    def address(self) -> int: ...

    @property
    def context(self) -> int: ...


class Density(Protocol):
    """A log density on unconstrained coordinates, with all its constants."""

    @property
    def dim(self) -> int: ...

    @property
    def coordinate_names(self) -> tuple[str, ...]:
        """A label for each unconstrained coordinate, such as `beta[2]`."""

    def kernel(self, *, gradient: bool) -> Kernel:
        """A new work space on the compiled code."""

    def terms(self, points: FloatArray, weights: Weights, threads: int = 1) -> FloatArray:
        """(n, dim) points to (n, 4) terms, as `Kernel` orders them.

        A rejected point has a total of -inf. A fatal one raises.
        """

    def terms_and_gradients(
        self, points: FloatArray, weights: Weights, threads: int = 1
    ) -> tuple[FloatArray, FloatArray]:
        """As `terms`, with the (n, dim) gradients of the total."""

    def raise_failure(self, point: FloatArray) -> NoReturn:
        """Raise the error that says why `point` is rejected or fatal, or its density is not finite."""

    def variables(
        self, points: FloatArray, *, derived: bool, seed: int = 0, report: Callable[[str], None] | None = None
    ) -> dict[str, Any]:
        """The parameters at (n, dim) points, each as an array with a leading axis of n.

        With `derived`, also transformed parameters and generated quantities. A Stan tuple is a Python
        tuple of such arrays, each with the enclosing array's axes after the first.

        Where one of those two blocks fails, it and what follows are NaN, as in Stan, and `report` is told why.
        With no `report` that is a warning, and a fatal error or a failure at every point raises.
        """

    def unconstrain(self, values: Mapping[str, Any], fallback: FloatArray | None = None) -> FloatArray:
        """The point with these parameter values; a parameter left out keeps its part of `fallback`."""


@runtime_checkable
class Smooth(Density, Protocol):
    """A density with second and third derivatives. Directions have shape (n, k, dim), or (k, dim) for all points."""

    def hessian_products(
        self, points: FloatArray, directions: FloatArray, weights: Weights
    ) -> tuple[FloatArray, FloatArray, FloatArray]:
        """At (n, dim) points: the totals, their gradients, and the (n, k, dim) products of the Hessians.

        A rejected point has a total of -inf, and its derivatives mean nothing. A fatal one raises.
        """

    def curvature_gradients(
        self, points: FloatArray, left: FloatArray, right: FloatArray, weights: Weights
    ) -> FloatArray:
        """The (n, dim) gradients of the sum over k of `left[k] @ Hessian @ right[k]`; NaN at a point that fails."""


@runtime_checkable
class Divisible(Protocol):
    def on_threads(self, threads: int) -> Density:
        """The same density up to rounding, whose kernels each run on this many threads."""


class Parameter(NamedTuple):
    """A real scalar or container: a parameter, a tuple's member (`pair.1`) or a complex part (`z.real`).

    `keyword` is its declared type, and `positions` are those of its free values among the coordinates.
    """

    name: str
    keyword: str
    shape: tuple[int, ...]
    positions: NDArray[np.int64]


class ProgramLike(Density, Protocol):
    """A density that can take in draws of its constrained parameters."""

    @property
    def parameters(self) -> tuple[Parameter, ...]: ...

    def unconstrain_rows(self, values: Sequence[FloatArray]) -> FloatArray:
        """From an (n, *shape) array for each of `parameters`. A row that breaks a constraint is NaN."""


@dataclass(frozen=True, slots=True)
class Pointwise:
    """Each observed variable's log likelihood, with a leading axis of draws.

    `refusals` say why a variable's is of no use.
    """

    values: Mapping[str, FloatArray]
    refusals: Mapping[str, StanliteError] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
