"""What the engine knows of a latent field. Every array has a first axis with a row for each value of θ."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from stanlite.numerics.constrained_cholesky import ConstrainedFactors, Subspace
from stanlite.numerics.sparse_cholesky import IntArray
from stanlite.protocols import FloatArray


class Expansion(NamedTuple):
    """The log density at x, to second order. `heights` has each block's, up to a function of θ.

    `weights` are what the Hessian is made from, and `details` whatever else the field keeps.
    """

    x: FloatArray
    heights: FloatArray
    gradient: FloatArray
    weights: Sequence[FloatArray]
    details: Any = None


class Conditionals(NamedTuple):
    """Normal stand-ins for p(x | θ, y), whose means are a `step` from where they were expanded.

    `is_found` says which are at a mode, and `is_exact` which have the true curvature there.
    """

    at: Expansion
    factors: ConstrainedFactors
    step: FloatArray
    is_found: NDArray[np.bool_]
    is_exact: NDArray[np.bool_]

    @property
    def means(self) -> FloatArray:
        return self.at.x + self.step


class Given(Protocol):
    """The field at some values of θ."""

    @property
    def field(self) -> "Field": ...

    def take(self, rows: Any) -> "Given": ...

    def expansion(self, x: FloatArray) -> Expansion: ...

    def precisions(self, weights: Sequence[FloatArray]) -> FloatArray:
        """Minus the Hessian, at the entries of the field's subspace."""

    def convexified(self, at: Expansion, attempt: int) -> Sequence[FloatArray]:
        """Weights near the true ones that give a definite precision, the more surely for a later attempt."""

    def log_joint(self, at: Expansion) -> FloatArray:
        """log p(θ, x, y), with every constant."""

    def laplace_gradients(self, found: Conditionals) -> FloatArray:
        """The gradient in θ of Laplace's approximation."""


class Field(Protocol):
    """`blocks` numbers the independent part that each variable is in, given θ, which has `dim` coordinates.

    `cost` is about the seconds for an expansion and its factor at one θ, and `width` the numbers that takes.
    """

    dim: int
    subspace: Subspace
    blocks: IntArray
    is_normal: bool
    cost: float
    width: int

    def given(self, thetas: FloatArray) -> Given: ...
