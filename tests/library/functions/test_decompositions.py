"""Decompositions, matrix functions, Fourier transforms, sparse products and hidden Markov models."""

from itertools import product

import numpy as np
import pytest
from scipy.linalg import expm

import stanlite
from stanlite import StanliteError
from tests.support.containers import VALUES, assert_gradient, assert_value, evaluate, weighted_total

s, u, v, p, A, B, X, S = (getattr(VALUES, name) for name in "suvpABXS")
Z, GAMMA = A + 1j * B, VALUES.ps[:3]
HMM = "to_matrix(rs)', [ps[1]', ps[2]', ps[3]'], p"


def positive_qr(matrix):
    q, r = np.linalg.qr(matrix)
    signs = np.sign(np.diag(r))
    return q * signs, signs[:, None] * r


def path_weights(logs=VALUES.rs.T):
    """The joint density of each path of states, by enumeration."""
    return {
        path: p[path[0]] * GAMMA[path[:-1], path[1:]].prod() * np.exp(logs[path, range(len(path))].sum())
        for path in product(range(3), repeat=logs.shape[1])
    }


def state_probabilities():
    weights, result = path_weights(), np.zeros((3, 5))
    for path, weight in weights.items():
        result[path, range(5)] += weight / sum(weights.values())
    return result


REAL = {
    "matrix_exp(A)": expm(A),
    "matrix_exp(0.001 * A)": expm(0.001 * A),
    "matrix_exp(-9 * S + A)": expm(-9 * S + A),
    "matrix_exp_multiply(0.2 * A, X)": expm(0.2 * A) @ X,
    "scale_matrix_exp_multiply(s, A, X)": expm(s * A) @ X,
    "matrix_power(A, 0)": np.eye(3),
    "matrix_power(A, 5)": np.linalg.matrix_power(A, 5),
    "eigenvalues_sym(S)": np.linalg.eigvalsh(S),
    "abs(eigenvectors_sym(S))": abs(np.linalg.eigh(S)[1]),
    "qr_thin_Q(X)": positive_qr(X)[0],
    "qr_thin_R(X)": positive_qr(X)[1],
    "qr_R(X')": positive_qr(X.T)[1],
    "qr(A).1": positive_qr(A)[0],
    "abs(qr_Q(X))": abs(np.linalg.qr(X, "complete")[0]),
    "singular_values(X')": np.linalg.svd(X)[1],
    "abs(svd_U(X))": abs(np.linalg.svd(X, False)[0]),
    "abs(svd_V(A))": abs(np.linalg.svd(A)[2].T),
    "diag_post_multiply(svd_U(X'), svd(X').2) * svd_V(X')'": X.T,
    "generalized_inverse(A)": np.linalg.inv(A),
    "generalized_inverse(X')": np.linalg.pinv(X.T),
    "generalized_inverse(u * v')": np.linalg.pinv(np.outer(u, v)),
    "csr_matrix_times_vector(3, 3, u, {1, 3, 2}, {1, 3, 3, 4}, v)": [u[:2] @ v[::2], 0, u[2] * v[1]],
    "csr_to_dense_matrix(2, 3, u, {1, 3, 2}, {1, 3, 4})": [[u[0], 0, u[1]], [0, u[2], 0]],
    "csr_extract_w(A .* [[1, 0, 1], [0, 0, 0], [0, 1, 0]])": A[[0, 0, 2], [0, 2, 1]],
    f"hmm_marginal({HMM})": np.log(sum(path_weights().values())),
    "abs(fft(to_complex(u, v)) + 1)": abs(np.fft.fft(u + 1j * v) + 1),
    "get_imag(inv_fft2(to_complex(X, exp(X))))": np.fft.ifft2(X + 1j * np.exp(X)).imag,
}
HERMITIAN = np.tril(S + 1j * VALUES.T, -1) + np.triu(S - 1j * VALUES.T, 1) + np.diag(np.diag(S))
COMPLEX = {
    "abs(svd_U(to_complex(A, B)[ : , 1:2]))": abs(np.linalg.svd(Z[:, :2], False)[0]),
    "abs(eigenvectors_sym(to_complex(S, T)))": abs(np.linalg.eigh(HERMITIAN)[1]),
}
SCHUR = {
    "sort_asc(abs(eigenvalues(A)))": np.sort(abs(np.linalg.eigvals(A))),
}
CASES = REAL | COMPLEX | SCHUR
TERMS = tuple(weighted_total(text, np.ndim(value)) for text, value in CASES.items())


@pytest.mark.parametrize("expression", CASES)
def test_values(expression):
    assert_value(expression, CASES[expression])


@pytest.mark.parametrize("term", TERMS)
def test_gradients(term):
    assert_gradient(TERMS, term)


@pytest.mark.parametrize("n", [0, 1, 2, 12, 35, 37, 64, 74])
def test_fourier_transforms_of_any_length(n):
    z = np.random.default_rng(n).normal(size=(n, 2)) @ [1, 1j]
    types = {"z": "complex_vector"}
    np.testing.assert_allclose(
        stanlite.evaluate("fft(z)", z=z, types=types), np.fft.fft(z) if n else z, atol=1e-12
    )
    np.testing.assert_allclose(stanlite.evaluate("inv_fft(fft(z))", z=z, types=types), z, atol=1e-13)


def test_a_prime_side_in_two_dimensions():
    x = np.random.default_rng(0).normal(size=(3, 41))
    np.testing.assert_allclose(stanlite.evaluate("fft2(x)", x=x), np.fft.fft2(x), atol=1e-12)


@pytest.mark.parametrize("kind", ["matrix", "complex_matrix"])
def test_general_decompositions_meet_their_definitions(kind):
    random = np.random.default_rng(3)
    cycle, shear = np.roll(np.eye(4), 1, axis=0), np.eye(3) + np.eye(3, k=1)
    dense = random.normal(size=(6, 6, 2)) @ [1, 1j if kind != "matrix" else 0]
    code = "(eigendecompose(M), complex_schur_decompose(M), svd(M))"
    for matrix in (dense, cycle, shear):
        (vectors, values), (q, t), (left, sizes, right) = stanlite.evaluate(code, M=matrix, types={"M": kind})
        np.testing.assert_allclose(matrix @ vectors, vectors * values, atol=1e-12)
        np.testing.assert_allclose(np.linalg.norm(vectors, axis=0), 1)
        np.testing.assert_allclose(q @ np.triu(t) @ q.conj().T, matrix, atol=1e-12)
        np.testing.assert_allclose(left * sizes @ right.conj().T, matrix, atol=1e-12)


def test_hidden_paths_are_drawn_with_their_probabilities():
    code = f"""data {{ array[5] row_vector[3] rs; array[5] vector[3] ps; vector[3] p; }}
        parameters {{ real x; }} generated quantities {{ array[5] int path = hmm_latent_rng({HMM}); }}"""
    model = stanlite.Model(code=code, data={"rs": VALUES.rs, "ps": VALUES.ps, "p": p})
    paths = model.constrain(np.zeros((4000, 1)), include_derived=True, seed=1)["path"]
    weights = path_weights()
    for t in range(4):
        expected, found = np.zeros((3, 3)), np.zeros((3, 3))
        for path, weight in weights.items():
            expected[path[t : t + 2]] += weight / sum(weights.values())
        np.add.at(found, tuple(paths[:, t : t + 2].T.astype(int) - 1), 1 / len(paths))
        assert np.all(abs(found - expected) < 4.5 * np.sqrt(expected / len(paths)))


def test_compressed_rows():
    w, columns, starts = evaluate("csr_extract([[0, 5, 6], [0, 0, 0], [7, 0, 0]])")
    assert [list(w), list(columns), list(starts)] == [[5, 6, 7], [2, 3, 1], [1, 3, 3, 4]]


def test_hidden_state_probabilities():
    assert_value(f"hmm_hidden_state_prob({HMM})", state_probabilities())


def test_hidden_markov_models_survive_tiny_densities():
    shifted = evaluate(f"hmm_marginal(-2000 + {HMM})")
    assert shifted == pytest.approx(np.log(sum(path_weights().values())) - 10000, rel=1e-13)


@pytest.mark.parametrize(
    ("expression", "words"),
    [
        ("matrix_exp(X)", "must be square"),
        ("matrix_power(A, -1)", "at least 0"),
        ("matrix_power(A / 0.0, 2)", "must be finite"),
        ("eigenvalues_sym(A)", "not symmetric"),
        ("hmm_marginal(A, B, p)", "row 1 of Gamma is not a simplex"),
        ("hmm_marginal(A, identity_matrix(3), u)", "rho is not a simplex"),
        ("hmm_marginal(A[ : , 1:0], identity_matrix(3), p)", "empty"),
        ("csr_matrix_times_vector(2, 3, u, {1, 4, 2}, {1, 3, 4}, v)", r"v\[2\] is 4"),
        ("csr_matrix_times_vector(2, 3, u, {1, 3, 2}, {1, 9, 4}, v)", r"u\[3\] is 4"),
        ("csr_matrix_times_vector(2, 3, u, {1, 3, 2}, {-5, 3, 4}, v)", r"u\[1\] is -5"),
        ("csr_matrix_times_vector(2, 4, u, {1, 3, 2}, {1, 3, 4}, v)", "the size of b"),
    ],
)
def test_bad_arguments(expression, words):
    with pytest.raises(StanliteError, match=words):
        evaluate(expression)
