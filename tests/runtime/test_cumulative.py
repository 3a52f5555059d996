"""CDFs by quadrature, against mpmath's integrals of their densities."""

import mpmath as mp
import pytest

from stanlite_runtime import cumulative


def log_integral(log_density, points):
    top = max(map(log_density, points))
    return top + mp.log(mp.quad(lambda x: mp.exp(log_density(x) - top), points))


@pytest.mark.parametrize(
    ("z", "alpha"),
    [
        (0, 3),
        (1e-9, 1e6),
        (-1e-4, 2),
        (0.3, 40),
        (0.7, 2),
        (-2, -0.5),
        (1.5, -1),
        (-6, 5),
        (-60, -2),
        (-60, 0.01),
    ],
)
def test_skew_normal_cdf(z, alpha):
    with mp.workdps(25):
        steps = [z - mp.mpf(4) ** power for power in range(2, -13, -1)]
        points = sorted({*steps, z, min(z, 0)})
        expected = log_integral(lambda x: mp.log(2 * mp.npdf(x) * mp.ncdf(alpha * x)), points)
    assert cumulative.log_skew_normal_cdf(float(z), float(alpha)) == pytest.approx(float(expected), rel=1e-12)


@pytest.mark.parametrize(
    ("start", "width", "kappa"),
    [(-3.5, 6.2, 1e-3), (-3.5, 6.2, 20), (-9, 5, 45), (2.5, 1.5, 300), (-0.5, 0.49, 1e4), (1, 1e-9, 2)],
)
def test_arc_mass_and_its_slope(start, width, kappa):
    with mp.workdps(25):
        points = mp.linspace(start, mp.mpf(start) + width, 12)
        mass = log_integral(lambda t: kappa * (mp.cos(t) - 1), points)
        moment = log_integral(lambda t: kappa * (mp.cos(t) - 1) + mp.log(1 - mp.cos(t)), points)
        slope = -mp.exp(moment - mass)
    args = float(start), float(width), float(kappa)
    assert cumulative.log_arc_mass(*args) == pytest.approx(float(mass), rel=1e-12)
    assert cumulative.log_arc_mass_slope(*args) == pytest.approx(float(slope), rel=1e-11)
