"""A model's whole Hessian, from as few products with vectors as its factor graph allows."""

import numpy as np
from scipy import sparse

from stanlite.compiler.density import ProgramDensity
from stanlite.errors import StanliteError, UnsupportedError
from stanlite.numerics.sparse_hessian import Colouring, colour
from stanlite.protocols import FloatArray, Weights
from stanlite.structure.hessian_pattern import HessianPattern
from stanlite.structure.model_structure import ModelStructure

_LEAST_COLOURED = 200  # With fewer coordinates, a product for each costs less than tracing the program.
_LARGEST_DIM = 30_000


def colouring_of(structure: ModelStructure, density: ProgramDensity) -> Colouring | None:
    """None where the Hessian is small or dense, or the program cannot be traced."""
    if density.dim < _LEAST_COLOURED:
        return None

    def refuse_dense(count: float) -> None:
        if count > density.dim**2 / 2:
            raise UnsupportedError("the Hessian is dense")

    try:
        graph = structure.graph
        names = [declared.name for declared in graph.program.parameters]
        pattern = HessianPattern(graph, names, density.parameters, refuse_dense).entries()
    except StanliteError:
        return None
    colouring = colour(sparse.csr_array(pattern))
    return colouring if 2 * colouring.count < density.dim else None


def require_room(dim: int) -> None:
    if dim > _LARGEST_DIM:
        problem = f"a dense Hessian of {dim:,} coordinates is too large; the limit is {_LARGEST_DIM:,}"
        raise UnsupportedError(problem, hint="use `log_density_hessian_vector_product`")


def hessians(
    density: ProgramDensity, colouring: Colouring | None, points: FloatArray, weights: Weights, propto: bool
) -> FloatArray:
    """(n, dim, dim) symmetric matrices, at (n, dim) points that are not rejected."""
    dim = density.dim
    if colouring is None:
        products = density.derivatives_along(points, [np.eye(dim)], weights, propto)
        return 0.5 * (products + products.swapaxes(1, 2))
    products = density.derivatives_along(points, [colouring.directions(np.arange(dim), dim)], weights, propto)
    rows, columns, result = colouring.rows, colouring.columns, np.zeros((len(points), dim, dim))
    result[:, rows, columns] = result[:, columns, rows] = products[:, colouring.colours[columns], rows]
    return result
