"""The Wishart and inverse Wishart distributions, of a matrix or of its Cholesky factor."""

from stanlite.library import guards
from stanlite.library.entries import Condition, Definition, Multivariate
from stanlite.library.signatures import listed
from stanlite.syntax.types import MATRIX, REAL

_DENSITY = listed("matrix, real, matrix -> real")
_GENERATOR = listed("real, matrix -> matrix")
_ENOUGH_FREEDOM = guards.holds("nu", Condition("x > K - 1", "greater than the number of rows less one"))
_FINITE_FREEDOM = guards.holds("nu", Condition("x < positive_infinity()", "finite"))

_FACTORED_SCALE = f"""
    {guards.symmetric("S")}
    int K = rows(S);
    {_ENOUGH_FREEDOM}
    matrix[K, K] L_S = symmetric_cholesky(S);
"""
_GIVEN_SCALE = f"""
    {guards.square("L_S")} {guards.cholesky_factor("L_S")}
    int K = rows(L_S);
    {_ENOUGH_FREEDOM}
"""
_FACTORED = f"""
    {guards.same_shape("W", "S")} {_FACTORED_SCALE} {guards.symmetric("W")}
    matrix[K, K] L_W = symmetric_cholesky(W);
    real lp = 0;
    if (keeps(nu)) lp -= lmgamma(K, 0.5 * nu);
"""
_GIVEN = f"""
    {guards.same_shape("L_W", "L_S")} {_GIVEN_SCALE} {guards.triangular_with_positive_diagonal("L_W")}
    real lp = 0;
    if (keeps(nu)) lp += K * log(2.0) * (1 - 0.5 * nu) - lmgamma(K, 0.5 * nu);
"""
_HALF_LOG_S = "sum_log_diagonal(L_S)"
_HALF_LOG_W = "sum_log_diagonal(L_W)"


def _half_trace(divisor: str, dividend: str) -> str:
    """Half the trace of one matrix over another, from their factors, of which only lower triangles count."""
    return f"0.5 * sum(square(lower_solve({divisor}, lower_triangle({dividend}))))"


def _bartlett(freedom: str) -> str:
    """Declares a lower triangular `B` of normals, with roots of chi-squares on the diagonal."""
    return f"""{_FINITE_FREEDOM}
        matrix[K, K] B = rep_matrix(0.0, K, K);
        for (j in 1:K) {{
          B[j, j] = sqrt(2 * standard_gamma_rng(0.5 * ({freedom})));
          for (i in (j + 1):K) B[i, j] = standard_normal_rng();
        }}
    """


# B B' is a standard Wishart draw with the first order of freedoms, and B' B with the second.
_WISHART_FACTOR = _bartlett("nu - j + 1") + "matrix[K, K] L_W = L_S * B;"
_INVERSE_FACTOR = _bartlett("nu - K + j") + "matrix[K, K] L_W = lower_transposed_solve(B, L_S')';"

ENTRIES = (
    *(
        Multivariate(name, (MATRIX, REAL, MATRIX), space="cov_matrix", definite=2)
        for name in ("wishart", "inv_wishart")
    ),
    *(
        Multivariate(name, (MATRIX, REAL, MATRIX), space="cholesky_factor_cov")
        for name in ("wishart_cholesky", "inv_wishart_cholesky")
    ),
    Definition(
        "wishart_lpdf",
        ("W", "nu", "S"),
        _DENSITY,
        f"""{_FACTORED}
        if (keeps(nu)) lp -= 0.5 * log(2.0) * K * nu;
        if (keeps(nu, S)) lp -= nu * {_HALF_LOG_S};
        if (keeps(W, S)) lp -= {_half_trace("L_S", "L_W")};
        if (keeps(W, nu)) lp += (nu - K - 1) * {_HALF_LOG_W};
        return lp;
        """,
    ),
    Definition(
        "inv_wishart_lpdf",
        ("W", "nu", "S"),
        _DENSITY,
        f"""{_FACTORED}
        if (keeps(nu, S)) lp += nu * ({_HALF_LOG_S} - 0.5 * log(2.0) * K);
        if (keeps(W, nu, S)) lp -= (nu + K + 1) * {_HALF_LOG_W};
        if (keeps(W, S)) lp -= {_half_trace("L_W", "L_S")};
        return lp;
        """,
    ),
    Definition(
        "wishart_cholesky_lpdf",
        ("L_W", "nu", "L_S"),
        _DENSITY,
        f"""{_GIVEN}
        if (keeps(L_W, nu, L_S)) {{
          lp -= nu * {_HALF_LOG_S} + {_half_trace("L_S", "L_W")};
          for (k in 1:K) lp += (nu - k) * log(L_W[k, k]);
        }}
        return lp;
        """,
    ),
    Definition(
        "inv_wishart_cholesky_lpdf",
        ("L_W", "nu", "L_S"),
        _DENSITY,
        f"""{_GIVEN}
        if (keeps(L_W, nu, L_S)) {{
          lp += nu * {_HALF_LOG_S} - {_half_trace("L_W", "L_S")};
          for (k in 1:K) lp -= (nu + k) * log(L_W[k, k]);
        }}
        return lp;
        """,
    ),
    Definition(
        "wishart_rng", ("nu", "S"), _GENERATOR, f"{_FACTORED_SCALE} {_WISHART_FACTOR} return tcrossprod(L_W);"
    ),
    Definition(
        "inv_wishart_rng",
        ("nu", "S"),
        _GENERATOR,
        f"{_FACTORED_SCALE} {_INVERSE_FACTOR} return tcrossprod(L_W);",
    ),
    Definition(
        "wishart_cholesky_rng", ("nu", "L_S"), _GENERATOR, f"{_GIVEN_SCALE} {_WISHART_FACTOR} return L_W;"
    ),
    Definition(
        "inv_wishart_cholesky_rng", ("nu", "L_S"), _GENERATOR, f"{_GIVEN_SCALE} {_INVERSE_FACTOR} return L_W;"
    ),
)
