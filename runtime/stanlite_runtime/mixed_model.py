"""Gibbs sweeps of the linear mixed model, in a basis where its random effects are independent."""

from stanlite_runtime.linalg.cholesky import factor
from stanlite_runtime.linalg.kernels import add_scaled, copy, dot
from stanlite_runtime.linalg.triangular import solve_lower_transposed
from stanlite_runtime.primitives import simd, sqrt
from stanlite_runtime.subset import Reals, routine


@routine
def sweeps(
    T: Reals, R: Reals, D: Reals, gammas: Reals, rates: Reals, state: Reals, p: int, q: int, count: int
) -> bool:
    """False if rounding leaves the coefficients' precision indefinite. With m = p + 1, and y as X's last column:

    - `T` has the q singular values of Z; X along each of its q directions, a column at a time; and three m by
      m matrices: a root of the Gram matrix of the rest of X, by row, that Gram matrix, and the prior's;
    - `R` is work space of 2 m m + 3 q;
    - `D` has p + q standard normals for each sweep, which become the coefficients and the effects;
    - `gammas` has two gamma variates of unit rate for each sweep, and `rates` receives their rates;
    - `state` has the two precisions, which are updated, and then their priors' rates.
    """
    m = p + 1
    along = q
    rest = along + m * q
    gram = rest + m * m
    prior = gram + m * m
    root = m * m
    variance = 2 * m * m
    shrunk = variance + q
    residual = shrunk + q
    tau_u, tau_e = state[0], state[1]
    for sweep in range(count):
        beta = sweep * (p + q)
        effects = beta + p
        for j in simd(q):
            R[variance + j] = 1.0 / (tau_e * T[j] * T[j] + tau_u)

        # The coefficients, with the effects integrated out. The factor's last row is the forward solve.
        for k in range(p):
            for j in simd(q):
                R[shrunk + j] = tau_u * R[variance + j] * T[along + k * q + j]
            for l in range(k, m):
                explained = T[gram + k * m + l] + dot(R, shrunk, T, along + l * q, q)
                R[k * m + l] = T[prior + k * m + l] + tau_e * explained
        R[p * m + p] = 1e300  # It plays no part, so long as the last pivot is positive.
        if not factor(R, root, 0, m):
            return False
        for k in range(p):
            R[k] = R[root + k * m + p] + D[beta + k]
        R[p] = 0.0
        solve_lower_transposed(R, 0, R, root, m, 1)
        copy(D, beta, R, 0, p)

        R[p] = -1.0
        squares, errors = 0.0, 0.0
        copy(R, residual, T, along + p * q, q)
        for k in range(p):
            add_scaled(R, residual, T, along + k * q, q, -R[k])
        for k in range(m):
            error = dot(R, 0, T, rest + k * m, m)
            errors += error * error
        for j in simd(q):
            spread = R[variance + j]
            effect = tau_e * T[j] * spread * R[residual + j] + sqrt(spread) * D[effects + j]
            D[effects + j] = effect
            left = R[residual + j] - T[j] * effect
            squares += effect * effect
            errors += left * left

        rates[2 * sweep] = state[2] + 0.5 * squares
        rates[2 * sweep + 1] = state[3] + 0.5 * errors
        tau_u = gammas[2 * sweep] / rates[2 * sweep]
        tau_e = gammas[2 * sweep + 1] / rates[2 * sweep + 1]
    state[0] = tau_u
    state[1] = tau_e
    return True
