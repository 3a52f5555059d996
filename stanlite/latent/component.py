"""What the author of a latent component provides."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from stanlite.data.labels import Axis
from stanlite.latent.priors import Hyperparameters
from stanlite.protocols import FloatArray


class Component:
    """x | θ ~ N(mu(θ), inverse of Q(θ)), with θ unconstrained.

    A subclass defines `graph` and `Q`; and if it has hyperparameters, `initial` and `log_prior`.
    """

    _axes: Sequence[Axis] = ()  # Of its inputs. Those as long as it is label its elements.

    def graph(self) -> Any:
        """A square matrix, dense or sparse, that is not zero wherever Q may be non-zero for some θ."""
        raise NotImplementedError("the component does not define it")

    def Q(self, theta: FloatArray) -> Any:
        """The precision at `theta`: whole, its upper triangle, or a vector of the graph's upper triangle, row
        by row.
        """
        raise NotImplementedError("the component does not define it")

    def mu(self, theta: FloatArray) -> Any:
        """The mean at the hyperparameters `theta`. None is zero."""
        return None

    def log_norm_const(self, theta: FloatArray) -> float | None:
        """(log |Q| - n log 2π) / 2 at `theta`, over the non-zero eigenvalues if Q is intrinsic. None has it
        computed.
        """
        return None

    def initial(self) -> Sequence[float]:
        """Where the search for θ starts."""
        return ()

    def log_prior(self, theta: FloatArray) -> float:
        """The log density of `theta` itself, so with the Jacobian from any natural parameters."""
        raise NotImplementedError("a component with hyperparameters must define it")

    def names(self) -> Sequence[str] | None:
        """A name for each hyperparameter."""
        return None

    def null_space(self) -> Any:
        """If Q is intrinsic, a matrix whose rows span the directions in which it is zero for every θ."""
        return None

    def constraints(self) -> tuple[Any, Any] | None:
        """(A, e), if x is always conditioned on A x = e."""
        return None

    def quit(self) -> None:
        """Called once when a fit ends, even by an error."""


class BuiltIn(Component):
    _hyperparameters: Hyperparameters
    _graph: Any
    _null_space: FloatArray | None = None
    _constrained: FloatArray | None = None  # Rows that x is orthogonal to.
    _rows_sum_to_zero = False  # Of Q, so that its products can be taken on differences, which round less.

    def graph(self) -> Any:
        return self._graph

    def initial(self) -> Sequence[float]:
        return self._hyperparameters.initial()

    def log_prior(self, theta: FloatArray) -> float:
        return self._hyperparameters.log_prior(theta)

    def names(self) -> Sequence[str]:
        return self._hyperparameters.names()

    def null_space(self) -> Any:
        return self._null_space

    def constraints(self) -> tuple[Any, Any] | None:
        return None if self._constrained is None else (self._constrained, np.zeros(len(self._constrained)))

    def __repr__(self) -> str:
        return f"<{type(self).__name__} of size {self._graph.shape[0]}>"


def is_built_in(part: object) -> bool:
    """A user's subclass is not, since it may override anything."""
    return hasattr(part, "_hyperparameters") and type(part).__module__.startswith("stanlite.")
