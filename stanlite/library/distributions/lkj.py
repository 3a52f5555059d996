"""The distribution of correlation matrices of Lewandowski, Kurowicka and Joe (2009)."""

from stanlite.library import guards
from stanlite.library.conditions import FINITE, POSITIVE, POSITIVE_FINITE
from stanlite.library.entries import Definition, Multivariate
from stanlite.library.signatures import listed
from stanlite.syntax.types import MATRIX, REAL, VECTOR

_DENSITY = listed("matrix, real -> real")
_GENERATOR = listed("int, real -> matrix")

_NORMALISER = f"""
    {guards.holds("eta", POSITIVE)}
    real lp = 0;
    if (keeps(eta))
      for (k in 1:(K - 1)) lp += log_gamma_ratio(eta + 0.5 * (K - 1 - k), 0.5 * k) - 0.5 * log(pi()) * k;
"""


def _correlation_density(source: str) -> str:
    """Adds up the density of `Omega`, which is made from the argument `source`."""
    return f"""
        corr_matrix_check(Omega);
        {_NORMALISER}
        if (keeps({source}, eta)) lp += 2 * (eta - 1) * sum_log_diagonal(symmetric_cholesky(Omega));
    """


ENTRIES = (
    Multivariate("lkj_corr", (MATRIX, REAL), space="corr_matrix", positive=(1,)),
    Multivariate("lkj_corr_cholesky", (MATRIX, REAL), space="cholesky_factor_corr", positive=(1,)),
    Multivariate("lkj_cov", (MATRIX, VECTOR, VECTOR, REAL)),
    Definition(
        "lkj_corr_lpdf",
        ("Omega", "eta"),
        _DENSITY,
        f"int K = rows(Omega); {_correlation_density('Omega')} return lp;",
    ),
    Definition(
        "lkj_corr_cholesky_lpdf",
        ("L", "eta"),
        _DENSITY,
        f"""
        {guards.square("L")} {guards.cholesky_factor("L")}
        int K = rows(L);
        {_NORMALISER}
        if (keeps(L, eta)) for (k in 2:K) lp += (K - k + 2 * eta - 2) * log(L[k, k]);
        return lp;
        """,
    ),
    Definition(
        "lkj_cov_lpdf",
        ("Sigma", "mu", "sigma", "eta"),
        listed("matrix, vector, vector, real -> real"),
        # Stan's: the density of the standard deviations and the correlations, with no Jacobian.
        f"""
        {guards.square("Sigma")} {guards.multipliable("Sigma", "mu")} {guards.same_length("mu", "sigma")}
        {guards.each("Sigma", MATRIX, FINITE)}
        {guards.each("mu", VECTOR, FINITE)} {guards.each("sigma", VECTOR, POSITIVE_FINITE)}
        int K = rows(Sigma);
        vector[K] deviations = sqrt(diagonal(Sigma));
        matrix[K, K] Omega = quad_form_diag(Sigma, inv(deviations));
        {_correlation_density("Sigma")}
        if (keeps(Sigma, mu, sigma)) lp -= 0.5 * log(2 * pi()) * K;  // As in Stan's lognormal.
        if (keeps(sigma)) lp -= sum(log(sigma));
        if (keeps(Sigma)) lp -= sum(log(deviations));
        if (keeps(Sigma, mu, sigma)) lp -= 0.5 * sum(square((log(deviations) - mu) ./ sigma));
        return lp;
        """,
    ),
    Definition(
        "lkj_corr_cholesky_rng",
        ("K", "eta"),
        _GENERATOR,
        # Each row is a normal vector and the root of a chi-square, scaled to unit length.
        f"""
        {guards.at_least("K", 0)} {guards.holds("eta", POSITIVE_FINITE)}
        matrix[K, K] L = identity_matrix(K);
        for (i in 2:K) {{
          row_vector[i] line;
          for (j in 1:(i - 1)) line[j] = standard_normal_rng();
          line[i] = sqrt(2 * standard_gamma_rng(eta + 0.5 * (K - i)));
          L[i, 1:i] = line / norm2(line);
        }}
        return L;
        """,
    ),
    Definition("lkj_corr_rng", ("K", "eta"), _GENERATOR, "return tcrossprod(lkj_corr_cholesky_rng(K, eta));"),
)
