"""The mixed model's Gibbs sampler against the same updates in a plain NumPy loop.

Run `python benchmarks/mixed_model.py`. Times are CPU seconds on one thread, the best of three, for whole runs that
keep every draw of beta, u and the standard deviations. Ours includes checking K and diagonalising the model.

- The *plain* loop factors the block's precision at each sweep, with SciPy's LAPACK. All that does not change is
  computed once, and the residuals are one product.
- The *rotated* loop is the algorithm of our kernel in NumPy, so it shows what compiling adds to the algebra.
"""

import os

os.environ["OPENBLAS_NUM_THREADS"] = os.environ["OMP_NUM_THREADS"] = os.environ["MKL_NUM_THREADS"] = "1"

import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

import stanlite
from stanlite.results.diagnostics import variance_of_mean

SHAPE, RATE, PRIOR_VARIANCE = 2.0, 1.0, 25.0
SWEEPS = 20_000
PEER_SECONDS = 0.7


class Case(NamedTuple):
    X: np.ndarray
    y: np.ndarray
    Z: np.ndarray
    K: np.ndarray


def simulated(n: int, p: int, q: int) -> Case:
    """Each row has its own effect if q is n, and otherwise two parents'."""
    random = np.random.default_rng(1)
    markers = random.normal(size=(q, 2 * q))
    K, X = markers @ markers.T / (2 * q), np.c_[np.ones(n), random.normal(size=(n, p - 1))]
    Z = np.eye(q) if q == n else np.eye(q)[random.integers(q, size=(2, n))].sum(axis=0)
    u = np.linalg.cholesky(K) @ random.normal(size=q)
    return Case(X, X @ random.normal(size=p) + Z @ u + random.normal(size=n), Z, K)


def ours(case: Case, sweeps: int) -> np.ndarray:
    priors = {"prior_covariance": PRIOR_VARIANCE, "prior_tau_u": (SHAPE, RATE), "prior_tau_e": (SHAPE, RATE)}
    model = stanlite.MixedModel(case.X, case.y, case.Z, kinship=case.K, **priors)
    return model.sample(chains=1, iter_warmup=0, iter_sampling=sweeps).sigma_e


def plain(case: Case, sweeps: int) -> np.ndarray:
    X, y, Z, K = case
    (n, p), q, random = X.shape, len(K), np.random.default_rng(1)
    W, inverse = np.c_[X, Z], np.linalg.inv(K)
    gram, moment, fixed = W.T @ W, W.T @ y, np.eye(p) / PRIOR_VARIANCE
    draws, tau_u, tau_e = np.empty((sweeps, p + q + 2)), 1.0, 1.0
    for row in draws:
        precision = tau_e * gram
        precision[:p, :p] += fixed
        precision[p:, p:] += tau_u * inverse
        L = lapack.dpotrf(precision.T, lower=True, clean=False, overwrite_a=True)[0]
        half = lapack.dtrtrs(L, tau_e * moment, lower=True)[0] + random.standard_normal(p + q)
        row[:-2] = effects = lapack.dtrtrs(L, half, lower=True, trans=1)[0]
        u, errors = effects[p:], y - W @ effects
        tau_u = random.gamma(SHAPE + q / 2, 1 / (RATE + u @ inverse @ u / 2))
        tau_e = random.gamma(SHAPE + n / 2, 1 / (RATE + errors @ errors / 2))
        row[-2:] = tau_u**-0.5, tau_e**-0.5
    return draws[:, -1]


def rotated(case: Case, sweeps: int) -> np.ndarray:
    X, y, Z, K = case
    (n, p), q, random = X.shape, len(K), np.random.default_rng(1)
    root = np.linalg.cholesky(K)
    U, s, right = np.linalg.svd(Z @ root, full_matrices=False)
    data = np.c_[X, y]
    along = U.T @ data
    rest, fixed = data.T @ data - along.T @ along, np.eye(p) / PRIOR_VARIANCE
    draws, tau_u, tau_e = np.empty((sweeps, p + q + 2)), 1.0, 1.0
    for row in draws:
        variances, z = 1 / (tau_e * s**2 + tau_u), random.standard_normal(p + q)
        gram = tau_e * (rest + (along.T * (tau_u * variances)) @ along)
        L = lapack.dpotrf(gram[:p, :p] + fixed, lower=True)[0]
        half = lapack.dtrtrs(L, gram[p, :p], lower=True)[0] + z[:p]
        row[:p] = lapack.dtrtrs(L, half, lower=True, trans=1)[0]
        weights = np.append(-row[:p], 1.0)
        residuals = along @ weights
        row[p:-2] = w = tau_e * s * variances * residuals + np.sqrt(variances) * z[p:]
        errors = residuals - s * w
        tau_u = random.gamma(SHAPE + q / 2, 1 / (RATE + w @ w / 2))
        tau_e = random.gamma(SHAPE + n / 2, 1 / (RATE + (errors @ errors + weights @ rest @ weights) / 2))
        row[-2:] = tau_u**-0.5, tau_e**-0.5
    draws[:, p:-2] = draws[:, p:-2] @ (root @ right.T).T
    return draws[:, -1]


def measured(run: Callable[[Case, int], np.ndarray], case: Case, sweeps: int) -> tuple[float, str]:
    """Seconds for each sweep, and the mean of sigma_e with its error, which shows that all do the same job."""
    times = []
    for _ in range(3):
        began = time.process_time()
        sigma_e = run(case, sweeps)
        times.append((time.process_time() - began) / sweeps)
    kept = sigma_e[None, len(sigma_e) // 10 :]
    return min(times), f"{kept.mean():.3f}±{variance_of_mean(kept) ** 0.5:.3f}"


def main() -> None:
    ours(simulated(20, 10, 5), 10)  # Compiles the kernel, or loads it.
    print("    n   p    q | µs a sweep: ours    plain  rotated | ratio: plain rotated | mean of sigma_e")
    for sizes in ((60, 3, 13), (80, 3, 80), (2000, 10, 100), (400, 3, 400)):
        case = simulated(*sizes)
        affordable = min(SWEEPS, int(PEER_SECONDS / measured(plain, case, 50)[0]))
        runs = (ours, SWEEPS), (plain, max(affordable, 400)), (rotated, SWEEPS)
        (own, first, second), means = zip(*(measured(run, case, sweeps) for run, sweeps in runs), strict=True)
        print(
            "{:5} {:3} {:4}".format(*sizes),
            f"| {1e6 * own:16.2f} {1e6 * first:8.1f} {1e6 * second:8.1f} | {first / own:12.1f} {second / own:7.1f} |",
            *means,
        )


if __name__ == "__main__":
    main()
