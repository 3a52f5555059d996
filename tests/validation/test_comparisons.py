"""What counts as a mismatch, with a standard normal in the place of CmdStan."""

import numpy as np
import pytest

import stanlite
from stanlite.cmdstan.executable import Densities
from stanlite.validation.comparisons import Pair
from stanlite.validation.tolerances import APPROXIMATED, EXACT

POINTS = np.array([[0.3], [-0.7], [0.9]])


class Peer:
    """`bias` scales the density, `slope_bias` only its gradient, and `noise` (one for each point) is rounding."""

    def __init__(self, bias=0.0, slope_bias=0.0, noise=0.0):
        self.bias, self.slope_bias, self.noise = bias, slope_bias, noise
        self.random = np.random.default_rng(0)

    def log_densities(self, points, jacobian):
        x = points[:, 0]
        value_error, slope_error = self.noise * self.random.normal(size=(2, len(x)))
        slopes = -(1 + self.bias + self.slope_bias) * x + slope_error
        return Densities(-(1 + self.bias) * x**2 / 2 + value_error, slopes[:, None], {})


@pytest.mark.parametrize(
    ("peer", "tolerance", "passes", "points"),
    [
        (Peer(noise=1e-7), EXACT, True, 3),
        (Peer(bias=1e-7), EXACT, False, 3),
        (Peer(bias=1e-4, noise=1e-7), EXACT, False, 3),
        (Peer(bias=1e-7, noise=np.array([0, 1e-6, 0])), EXACT, False, 3),
        (Peer(noise=np.array([0, 0.1, 0])), EXACT, True, 2),
        (Peer(noise=0.1), EXACT, False, 0),
        (Peer(slope_bias=1e-3), APPROXIMATED, True, 3),
        (Peer(slope_bias=1e-3), EXACT, False, 3),
        (Peer(bias=1e-3), APPROXIMATED, False, 3),
    ],
)
def test_only_the_peers_own_errors_are_forgiven(peer, tolerance, passes, points):
    model = stanlite.Model(code="parameters { real x; } model { x ~ std_normal(); }")
    _, gradient = Pair("original", model, None, peer, POINTS, True, tolerance).densities(jacobian=True)
    assert (gradient.passed, gradient.points) == (passes, points)
