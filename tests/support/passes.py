"""A program with every optimisation, against the same program as plain Python with none."""

import numpy as np

from stanlite.protocols import Weights
from tests.support.random_programs.checks import assert_close, density_with, points_of, unjitted


def assert_unchanged(model, point=None):
    point = points_of(model.dim, 1)[0] if point is None else np.asarray(point, float)
    expected = unjitted(density_with(model, frozenset()), point)
    assert_close(model._density.at(point, Weights(), True, False), expected, "gradient", 1e-12)
