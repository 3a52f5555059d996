import itertools
import math

import numpy as np
import pytest

from stanlite.evidence.methods.quadrature import grids


@pytest.mark.parametrize("make", [grids.product_grid, grids.sparse_grid])
@pytest.mark.parametrize("dim, order", [(1, 4), (2, 7), (3, 3), (5, 4)])
def test_polynomials_up_to_twice_the_order_are_exact(make, dim, order):
    nodes, weights = make(dim, order)
    for powers in itertools.product(range(2 * order), repeat=dim):
        if sum(powers) < 2 * order:
            moment = math.prod(0 if p % 2 else math.prod(range(1, p, 2)) for p in powers)
            terms = weights * np.prod(nodes**powers, axis=1)
            assert terms.sum() == pytest.approx(moment, abs=1e-12 * (1 + np.abs(terms).sum()))


def test_the_size_is_known_before_the_grid_is_built():
    assert grids.sparse_size(10, 3) == 2 * 10**2 + 2 * 10 + 1
    nodes = grids.sparse_grid(7, 5).nodes
    assert grids.sparse_size(7, 5) == len(nodes) == len(np.unique(nodes, axis=0))
