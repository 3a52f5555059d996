"""The Wiener first-passage functions, against the wave series and its integrals."""

from functools import partial

import numpy as np
import pytest

import stanlite
from tests.support.univariate import call, differences, evaluate, slopes

WAVES = np.pi * np.arange(1, 121)


def series(suffix, y, alpha, tau, beta, delta):
    """With no variation between trials. The tail integrates the density term by term."""
    time, distance, drift = (y - tau) / alpha**2, 1 - beta, delta * alpha
    rates = 0.5 * (drift[..., None] ** 2 + WAVES**2)
    terms = WAVES * np.sin(WAVES * distance[..., None]) * np.exp(-rates * time[..., None])
    if suffix == "lpdf":
        return np.exp(drift * distance) * terms.sum(-1) / alpha**2
    tail = np.exp(drift * distance) * (terms / rates).sum(-1)
    return tail if suffix == "lccdf_unnorm" else np.expm1(-2 * drift * beta) / np.expm1(-2 * drift) - tail


def reference(suffix, y, alpha, tau, beta, delta, var_delta=0.0, var_beta=0.0, var_tau=0.0):
    normals, normal_weights = np.polynomial.hermite_e.hermegauss(24)
    nodes, weights = np.polynomial.legendre.leggauss(8)
    drift, start, delay = np.ix_(normals, nodes / 2, (nodes + 1) / 2)
    values = series(
        suffix, y, alpha, tau + var_tau * delay, beta + var_beta * start, delta + var_delta * drift
    )
    return np.log(np.einsum("ijk,i,j,k", values, normal_weights, weights, weights) / (4 * np.sqrt(2 * np.pi)))


PLAIN, VARIED = (0.9, 1.4, 0.2, 0.4, 0.6), (0.9, 1.4, 0.2, 0.4, -0.6, 0.5, 0.2, 0.1)
LATE = (30.0, 1.1, 0.2, 0.7, 2.0)
CASES = [
    *((suffix, args) for suffix in ("lpdf", "lcdf_unnorm", "lccdf_unnorm") for args in (PLAIN, LATE, VARIED)),
    ("lpdf", VARIED[:6]),
]


def template(suffix, count):
    args = ["{}"] * count
    return call("wiener_lpdf", args) if suffix == "lpdf" else f"wiener_{suffix}({', '.join(args)})"


@pytest.fixture(scope="module")
def compiled():
    return slopes([(template(suffix, len(args)), args) for suffix, args in CASES])


@pytest.mark.parametrize("index", range(len(CASES)))
def test_value_and_gradient(index, compiled):
    suffix, args = CASES[index]
    value, gradient = compiled[index]
    assert value == pytest.approx(reference(suffix, *args), rel=1e-9)
    assert gradient == pytest.approx(differences(partial(reference, suffix), args), rel=1e-6, abs=1e-8)


def test_a_delay_that_may_outlast_the_response():
    """The density is then the plain CDF over the delay's range, and the two tails still make the whole."""
    varied = (*PLAIN, 0.0, 0.0, 2.0)
    assert evaluate("wiener_lpdf", *varied) == pytest.approx(reference("lcdf_unnorm", *PLAIN) - np.log(2))
    tails = [
        stanlite.evaluate(template(suffix, 8).format(*varied)) for suffix in ("lcdf_unnorm", "lccdf_unnorm")
    ]
    assert np.exp(tails).sum() == pytest.approx(np.expm1(-2 * 0.84 * 0.4) / np.expm1(-2 * 0.84), rel=1e-10)


def test_vectors_add_up_and_take_a_precision():
    columns = [np.array(pair) for pair in zip(VARIED[:6], (*LATE, 0.0), strict=True)]
    expected = reference("lpdf", *VARIED[:6]) + reference("lpdf", *LATE)
    assert evaluate("wiener_lpdf", *columns, 1e-8) == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize(
    ("args", "words"), [((0.1, *PLAIN[1:]), "non-decision time"), ((*PLAIN, 0.5, 0.9, 0.1), "var_beta")]
)
def test_bad_arguments_are_named(args, words):
    with pytest.raises(stanlite.StanliteError, match=words):
        evaluate("wiener_lpdf", *args)
