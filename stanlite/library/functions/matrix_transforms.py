"""Covariance and correlation matrices, and their Cholesky factors."""

from stanlite.library import guards
from stanlite.library.entries import Expansion, Primitive
from stanlite.library.guards import TOLERANCE
from stanlite.library.structured import Structure, entries_of
from stanlite.syntax.types import INT, MATRIX, REAL, VECTOR
from stanlite_runtime.linalg import factors


def _free_size(formula: str) -> str:
    return guards.same_size("rows(y)", "the size of y", formula, "the number of free values")


_CHOLESKY_FACTOR_COV = Structure(
    "cholesky_factor_cov",
    "cholesky_factor_cov",
    VECTOR,
    MATRIX,
    sizes=("M", "N"),
    free_shape=("(cols * (cols + 1)) %/% 2 + (rows - cols) * cols",),
    shape=("M", "N"),
    constrain=f"""
        if (N < 0 || M < N) reject("a Cholesky factor cannot have ", M, " rows and ", N, " columns");
        {_free_size("(N * (N + 1)) %/% 2 + (M - N) * N")}
        matrix[M, N] value = covariance_factor(y, M, N);
        real log_slope = 0;
        for (k in 1:N) log_slope += y[(k * (k + 1)) %/% 2];
    """,
    log_jacobian="log_slope",
    unconstrain="""
        int M = rows(value);
        int N = cols(value);
        int corner = (N * (N + 1)) %/% 2;
        vector[corner + (M - N) * N] y;
        for (i in 1:N) for (j in 1:i) y[(i * (i - 1)) %/% 2 + j] = j < i ? value[i, j] : log(value[i, j]);
        for (i in (N + 1):M) for (j in 1:N) y[corner + (i - N - 1) * N + j] = value[i, j];
        return y;
    """,
    check=guards.cholesky_factor("value"),
)

_COV_MATRIX = Structure(
    "cov_matrix",
    "cov_matrix",
    VECTOR,
    MATRIX,
    sizes=("K",),
    free_shape=("(rows * (rows + 1)) %/% 2",),
    shape=("K", "K"),
    constrain="""
        matrix[K, K] value = tcrossprod(cholesky_factor_cov_constrain(y, K, K));
        real log_slope = K * log(2.0);
        for (k in 1:K) log_slope += (K - k + 2) * y[(k * (k + 1)) %/% 2];
    """,
    log_jacobian="log_slope",
    unconstrain="return cholesky_factor_cov_unconstrain(symmetric_cholesky(value));",
    check=guards.positive_definite("value"),
)


def _partial_correlations(factor: str, position: str) -> str:
    return f"""
        int K = rows(value);
        matrix[K, K] L = {factor};
        vector[(K * (K - 1)) %/% 2] y;
        for (i in 2:K) {{
          real squares = square(L[i, i]);
          for (back in 1:(i - 1)) {{
            int j = i - back;
            y[{position}] = asinh(L[i, j] / sqrt(squares));
            squares += square(L[i, j]);
          }}
        }}
        return y;
    """


_CORRELATIONS = guards.at_least("K", 0) + _free_size("(K * (K - 1)) %/% 2")
_BY_ROW = "((i - 1) * (i - 2)) %/% 2 + j"
_BY_COLUMN = "((j - 1) * (2 * K - j)) %/% 2 + i - j"

_CHOLESKY_FACTOR_CORR = Structure(
    "cholesky_factor_corr",
    "cholesky_factor_corr",
    VECTOR,
    MATRIX,
    sizes=("K",),
    free_shape=("(rows * (rows - 1)) %/% 2",),
    shape=("K", "K"),
    constrain=_CORRELATIONS + "matrix[K, K] value = correlation_factor(y, K, 0);",
    log_jacobian="correlation_log_slope(y, K, 0)",
    unconstrain=_partial_correlations("value", _BY_ROW),
    check=f"""
        {guards.square("value")}
        {guards.triangular_with_positive_diagonal("value")}
        for (i in 1:rows(value)) {{
          real squares = dot_self(value[i]);
          if (!(abs(1 - squares) <= {TOLERANCE}))
            reject("the squares of row ", i, " sum to ", squares, ", but must sum to 1");
        }}
    """,
)

_CORR_MATRIX = Structure(
    "corr_matrix",
    "corr_matrix",
    VECTOR,
    MATRIX,
    sizes=("K",),
    free_shape=("(rows * (rows - 1)) %/% 2",),
    shape=("K", "K"),
    constrain=_CORRELATIONS + "matrix[K, K] value = tcrossprod(correlation_factor(y, K, 1));",
    log_jacobian="correlation_log_slope(y, K, 1)",
    unconstrain=_partial_correlations("symmetric_cholesky(value)", _BY_COLUMN),
    check=f"""
        {guards.symmetric("value")}
        for (k in 1:rows(value))
          if (!(abs(value[k, k] - 1) <= {TOLERANCE}))
            reject("diagonal element ", k, " is ", value[k, k], ", but in a correlation matrix must be 1");
        if (is_positive_definite(value) == 0) reject("value is not positive definite");
    """,
)

_COVARIANCE_FACTOR = """
    matrix[M, N] L = rep_matrix(0, M, N);
    int at = 0;
    for (i in 1:M) for (j in 1:min(i, N)) {
      at += 1;
      L[i, j] = i == j ? exp(y[at]) : y[at];
    }
    return L;
"""
_LOG_SECH = "(log2() - x - log1p_exp(-2 * x))"
_CORRELATION_FACTOR = f"""
    matrix[K, K] L = rep_matrix(0, K, K);
    for (i in 1:K) {{
      real left = 1;
      for (j in 1:(i - 1)) {{
        real x = y[by_column ? {_BY_COLUMN} : {_BY_ROW}];
        L[i, j] = left * tanh(x);
        left *= exp({_LOG_SECH});
      }}
      L[i, i] = left;
    }}
    return L;
"""
_CORRELATION_LOG_SLOPE = f"""
    real total = 0;
    for (i in 2:K) for (j in 1:(i - 1)) {{
      real x = y[whole ? {_BY_COLUMN} : {_BY_ROW}];
      total += (whole ? K - j + 1 : i - j + 1) * {_LOG_SECH};
    }}
    return total;
"""

_STRUCTURES = (_CHOLESKY_FACTOR_COV, _COV_MATRIX, _CHOLESKY_FACTOR_CORR, _CORR_MATRIX)

ENTRIES = (
    Primitive("factor_fault", {"L": MATRIX}, INT, (), factors.factor_fault_forward, private=True),
    Primitive(
        "covariance_factor",
        {"y": VECTOR, "M": INT, "N": INT},
        MATRIX,
        ("M", "N"),
        factors.covariance_factor_forward,
        factors.covariance_factor_reverse,
        expansion=Expansion(("y",), _COVARIANCE_FACTOR),
        private=True,
    ),
    Primitive(
        "correlation_factor",
        {"y": VECTOR, "K": INT, "by_column": INT},
        MATRIX,
        ("K", "K"),
        factors.correlation_factor_forward,
        factors.correlation_factor_reverse,
        "2 * rows(y)",
        expansion=Expansion(("y",), _CORRELATION_FACTOR),
        private=True,
    ),
    Primitive(
        "correlation_log_slope",
        {"y": VECTOR, "K": INT, "whole": INT},
        REAL,
        (),
        factors.correlation_log_slope_forward,
        factors.correlation_log_slope_reverse,
        "rows(y)",
        expansion=Expansion(("y",), _CORRELATION_LOG_SLOPE),
        private=True,
    ),
    *(entry for structure in _STRUCTURES for entry in entries_of(structure)),
)
