"""Gradients of the matrix functions, as ratios against stanli, which runs Stan Math.

    python -m benchmarks.matrix_functions

Each time includes one call from Python. A dash marks a function that stanli cannot run.
"""

import time
from collections.abc import Callable
from functools import partial

import numpy as np

import stanlite

SIZES = (4, 30)
TERMS = {
    "matrix_exp": "sum(matrix_exp(A))",
    "matrix_power": "sum(matrix_power(A, 11))",
    "eigenvalues_sym": "sum(exp(eigenvalues_sym(A + A')))",
    "eigenvectors_sym": "sum(eigenvectors_sym(A + A'))",
    "qr_thin_Q": "sum(qr_thin_Q(A))",
    "singular_values": "sum(singular_values(A))",
    "svd_U": "sum(svd_U(A))",
    "generalized_inverse": "sum(generalized_inverse(A))",
    "hmm_marginal": "hmm_marginal(A, rep_matrix(1.0 / n, n, n), uniform_simplex(n))",
}


def seconds(call: Callable[[], object]) -> float:
    """The least CPU time of a call, over some short runs."""
    call()
    runs = []
    for _ in range(5):
        start = time.process_time()
        for _ in range(10):
            call()
        runs.append((time.process_time() - start) / 10)
    return min(runs)


def main() -> None:
    import stanli

    for name, term in TERMS.items():
        code = f"data {{ int n; }} parameters {{ matrix[n, n] A; }} model {{ target += {term}; }}"
        cells = []
        for n in SIZES:
            point = np.random.default_rng(0).normal(size=n * n) / n**0.5
            ours = seconds(partial(stanlite.Model(code=code, data={"n": n}).log_density_gradient, point))
            try:
                theirs = seconds(partial(stanli.Model(stan_code=code, data={"n": n}).log_prob_grad, point))
                ratio = f"{theirs / ours:5.1f}x"
            except RuntimeError:
                ratio = "     -"
            cells.append(f"n = {n}: {ours * 1e6:7.1f} µs {ratio}")
        print(f"{name:20}", *cells, sep="   ", flush=True)


if __name__ == "__main__":
    main()
