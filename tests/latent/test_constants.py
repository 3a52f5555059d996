"""At fixed θ and with Gaussian noise, everything has a closed form in dense covariances."""

import numpy as np
import pytest
from scipy import linalg, stats

from stanlite import latent

N = 40
RANDOM = np.random.default_rng(0)
Y = RANDOM.normal(size=N)
Y[[3, 17]] = np.nan
SEEN = ~np.isnan(Y)
NOISE = latent.Gaussian(precision=2)
# Two connected parts, and a region alone.
ADJACENCY = linalg.block_diag(np.eye(4, k=1) + np.eye(4, k=3), np.eye(2, k=1), 0)
ADJACENCY += ADJACENCY.T


def walk(n, order):
    differences = np.diff(np.eye(n), order, axis=0)
    return differences.T @ differences


def scaled(covariance):
    return covariance / stats.gmean(covariance.diagonal())


def besag(scale):
    laplacian = np.diag(ADJACENCY.sum(axis=0)) - ADJACENCY
    return linalg.block_diag(*(scale(np.linalg.pinv(laplacian[a:b, a:b])) for a, b in ((0, 4), (4, 6))), 1)


def ar1(n, rho):
    return linalg.toeplitz(rho ** np.arange(n))


def conditioned(mean, covariance, A, e):
    gain = covariance @ A.T @ np.linalg.inv(A @ covariance @ A.T)
    return mean + gain @ (e - A @ mean), covariance - gain @ A @ covariance


def check(terms, design, covariance, mean=0.0, offset=0.0):
    fit = latent.fit(Y, terms, NOISE, offset=offset)
    mean, A = np.broadcast_to(mean, len(covariance)), design[SEEN]
    marginal = A @ covariance @ A.T + np.eye(len(A)) / 2
    residual = (Y - offset)[SEEN] - A @ mean
    assert fit.evidence.log_evidence == pytest.approx(
        stats.multivariate_normal(cov=marginal).logpdf(residual)
    )
    gain = covariance @ A.T @ np.linalg.inv(marginal)
    mean, covariance = mean + gain @ residual, covariance - gain @ A @ covariance
    for name, expected in (("mean", mean), ("sd", np.sqrt(abs(covariance.diagonal())))):
        found = np.concatenate([getattr(each, name).ravel() for each in fit.latent.values()])
        np.testing.assert_allclose(found, expected, atol=1e-7)
    np.testing.assert_allclose(fit.predictor.mean, offset + design @ mean, atol=1e-7)
    np.testing.assert_allclose(fit.predictor.sd**2, (design @ covariance @ design.T).diagonal(), atol=1e-7)


class Dense(latent.Component):
    def __init__(self, matrix, mean=None, null=None, constant=None):
        self.graph, self.null_space = matrix, null
        self.Q, self.mu, self.log_norm_const = (lambda _, v=v: v for v in (matrix, mean, constant))


KINSHIP = np.cov(RANDOM.normal(size=(5, 12)))
CENTRED = (np.eye(5) - 0.2) @ KINSHIP @ (np.eye(5) - 0.2)
FIELD = 0.3 * besag(scaled) / 3
COMPONENTS = {
    "iid": (latent.IID(5, precision=3), np.eye(5) / 3),
    "ar1": (latent.AR1(5, precision=3, correlation=-0.6), ar1(5, -0.6) / 3),
    "exchangeable": (latent.Exchangeable(4, precision=3, share=0.3), (0.7 * np.eye(4) + 0.3) / 3),
    "rw1": (latent.RW1(6, precision=3), np.linalg.pinv(walk(6, 1)) / 3),
    "rw1 scaled": (latent.RW1(6, precision=3, scaled=True), scaled(np.linalg.pinv(walk(6, 1))) / 3),
    "rw2": (latent.RW2(6, precision=3, trend=False), np.linalg.pinv(walk(6, 2)) / 3),
    "rw2 scaled": (
        latent.RW2(6, precision=3, trend=False, scaled=True),
        scaled(np.linalg.pinv(walk(6, 2))) / 3,
    ),
    "besag": (latent.Besag(ADJACENCY, precision=3), besag(lambda part: part) / 3),
    "besag scaled": (latent.Besag(np.triu(ADJACENCY), precision=3, scaled=True), besag(scaled) / 3),
    "bym2": (
        latent.BYM2(ADJACENCY, precision=3, share=0.3),
        np.block([[FIELD + 0.7 * np.eye(7) / 3, FIELD], [FIELD, FIELD]]),
    ),
    "kinship": (latent.Kinship(KINSHIP, precision=3), KINSHIP / 3),
    "singular kinship": (latent.Kinship(CENTRED, precision=3), CENTRED / 3),
    "precision": (latent.Precision(KINSHIP, precision=3), np.linalg.inv(KINSHIP) / 3),
    "own": (Dense(KINSHIP), np.linalg.inv(KINSHIP)),
}


@pytest.mark.parametrize("name", COMPONENTS)
def test_a_component_with_index_weights_offset_and_missing_responses(name):
    component, covariance = COMPONENTS[name]
    index, weights, offset = np.arange(N) % len(covariance), np.linspace(-1, 2, N), np.cos(np.arange(N))
    design = weights[:, None] * np.eye(len(covariance))[index]
    design[5] = 0
    term = latent.Term(component, np.where(np.arange(N) == 5, np.nan, index), weights=weights)
    check({"x": term}, design, covariance, offset=offset)


@pytest.mark.parametrize("between", ["ar1", "rw1", "rw2", "exchangeable"])
@pytest.mark.parametrize("name", ["ar1", "besag", "bym2", "rw2", "own"])
def test_replicated_groups(name, between):
    (component, inner), (across, outer) = COMPONENTS[name], COMPONENTS[between]
    shape = (2, len(outer), len(inner))
    replicate, group, index = np.random.default_rng(1).integers(shape, size=(N, 3)).T
    term = latent.Term(component, index, replicate=replicate, group=group, between=across)
    design = np.eye(np.prod(shape))[np.ravel_multi_index((replicate, group, index), shape)]
    check({"x": term}, design, np.kron(np.eye(2), np.kron(outer, inner)))


def test_constraints_on_a_component_with_a_mean_hold_in_each_group():
    A, e, mu = RANDOM.normal(size=(2, 5)), np.array([1.0, -2.0]), np.arange(5.0)
    mean, covariance = conditioned(mu, np.linalg.inv(KINSHIP), A, e)
    repeated = np.vstack([A, 3 * A[0]]), np.append(e, 3 * e[0])
    across, outer = COMPONENTS["ar1"]
    index, group = np.arange(N) % 5, np.arange(N) // 8
    term = latent.Term(Dense(KINSHIP, mu), index, constraints=repeated, group=group, between=across)
    check({"x": term}, np.eye(25)[5 * group + index], np.kron(outer, covariance), np.tile(mean, 5))


@pytest.mark.parametrize("constant", [None, (np.log(6) - 5 * np.log(2 * np.pi)) / 2])
@pytest.mark.parametrize("start", [0.0, 2.0])
def test_a_walk_tied_at_its_start_is_brownian(constant, start):
    steps, index = np.arange(6), np.arange(N) % 6
    component = Dense(walk(6, 1), null=np.ones(6), constant=constant)
    term = latent.Term(component, index, constraints=(np.eye(6)[0], start))
    check({"x": term}, np.eye(6)[index], np.minimum.outer(steps, steps) * 1.0, start)


def test_two_intrinsic_terms_with_fixed_effects_and_a_copy():
    (first, one), (second, other) = COMPONENTS["rw1"], COMPONENTS["besag"]
    i, j, k, X = np.arange(N) % 6, np.arange(N) % 7, np.arange(N) // 7, RANDOM.normal(size=(N, 2))
    terms = {
        "again": latent.Copy("time", k, scale=-0.7),
        "time": latent.Term(first, i),
        "space": latent.Term(second, design=np.eye(7)[j]),
        "level": latent.Fixed(sd=3),
        "beta": latent.Fixed(X, mean=[1, -1], sd=[2, 0.5]),
    }
    design = np.hstack([np.eye(6)[i] - 0.7 * np.eye(6)[k], np.eye(7)[j], np.ones((N, 1)), X])
    check(terms, design, linalg.block_diag(one, other, 9, 4, 0.25), np.r_[np.zeros(14), 1, -1])


@pytest.mark.parametrize(
    ("component", "covariance", "direction"),
    [
        (latent.RW1(6, precision=1, sum_to_zero=False), np.linalg.pinv(walk(6, 1)), np.ones(6)),
        (latent.RW2(6, precision=1), np.linalg.pinv(walk(6, 2)), np.arange(6) - 2.5),
        (
            latent.Precision(walk(6, 1), precision=1, null_space=np.ones(6)),
            np.linalg.pinv(walk(6, 1)),
            np.ones(6),
        ),
        (latent.Fixed(sd=np.inf), np.zeros((1, 1)), np.ones(1)),
    ],
)
def test_a_flat_direction_has_unit_density_and_no_evidence(component, covariance, direction):
    index, wide = np.arange(N) % len(direction), 1e6
    result = latent.fit(Y, {"x": latent.Term(component, index)}, NOISE).evidence
    covariance = covariance + wide * np.outer(direction, direction) / (direction @ direction)
    normal = stats.multivariate_normal(cov=covariance[np.ix_(index[SEEN], index[SEEN])] + np.eye(N - 2) / 2)
    assert result.log_integral == pytest.approx(
        normal.logpdf(Y[SEEN]) + np.log(2 * np.pi * wide) / 2, abs=1e-4
    )
    assert result.log_evidence is None
    assert "component `x` is flat in 1 direction" in result.warnings[0]


def test_the_scale_of_a_copy_is_integrated():
    i, k, scales = np.arange(N) % 5, np.arange(N) // 8, np.linspace(-5, 7, 601)
    y = np.sin(i) + 1.5 * np.sin(k) + np.random.default_rng(3).normal(0, 0.7, N)
    fit = latent.fit(y, {"x": latent.Term(latent.IID(5, precision=1), i), "z": latent.Copy("x", k)}, NOISE)
    designs = (np.eye(5)[i] + scale * np.eye(5)[k] for scale in scales)
    joint = [stats.multivariate_normal(cov=A @ A.T + np.eye(N) / 2).pdf(y) for A in designs]
    joint *= stats.norm.pdf(scales, 1, 1)
    assert fit.evidence.log_evidence == pytest.approx(np.log(np.trapezoid(joint, scales)), abs=2e-3)
    assert fit.hyperparameters["z.scale"].mean == pytest.approx(np.average(scales, weights=joint), abs=2e-3)
