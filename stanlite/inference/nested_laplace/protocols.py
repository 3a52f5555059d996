"""What the integral over the hyperparameters θ knows of a model whose latent field is integrated out."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from stanlite.numerics.deadlines import Deadline
from stanlite.numerics.normal_approximation import Normal
from stanlite.protocols import FloatArray


class Estimates(NamedTuple):
    """For each θ: the log of an unbiased estimate of p(θ, y), and by how much that exceeds Laplace's value.

    The log is -inf where there is no density, and also where the field's integral `failed`.
    """

    values: FloatArray
    corrections: FloatArray
    failed: NDArray[np.bool_]


class Marginal(Protocol):
    """p(θ, y). `thetas` has a row for each point, and many rows in one call cost far less than one at a time."""

    @property
    def dim(self) -> int: ...

    @property
    def cost(self) -> float:
        """About how many seconds one estimate takes, from counted work and not from a clock."""

    def laplace(self, thetas: FloatArray) -> FloatArray:
        """Laplace's approximation of the log, which is smooth in θ. It is -inf where there is none."""

    def laplace_and_gradients(self, thetas: FloatArray) -> tuple[FloatArray, FloatArray]: ...

    def tune(
        self, modes: Sequence[Normal], random: np.random.Generator, deadline: Deadline | None = None
    ) -> None:
        """Prepares for estimates near these modes of θ, of which the first is the heaviest.

        If no way to estimate can be tried by the `deadline`, the `cost` becomes infinite.
        """

    def estimates(self, thetas: FloatArray, random: np.random.Generator) -> Estimates:
        """After `tune`. Rows are independent, and several threads may call it at once."""
