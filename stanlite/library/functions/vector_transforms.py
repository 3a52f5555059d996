"""Stan's structured vectors, and the matrices that are made of them."""

from stanlite.library import guards
from stanlite.library.conditions import NON_NEGATIVE
from stanlite.library.entries import Definition, Primitive
from stanlite.library.guards import TOLERANCE
from stanlite.library.signatures import listed
from stanlite.library.structured import Structure, entries_of
from stanlite.syntax.types import MATRIX, VECTOR
from stanlite_runtime.linalg import contrasts

_INCREASING = """
    for (i in 2:rows(value))
      if (!(value[i] > value[i - 1]))
        reject("element ", i, " is ", value[i], ", but must be greater than the one before, ", value[i - 1]);
"""
_SUMS_TO_ZERO = f"""
    {guards.not_empty("value")}
    real total = sum(value);
    if (!(abs(total) <= {TOLERANCE})) reject("the elements sum to ", total, ", but must sum to 0");
"""

_ORDERED = Structure(
    "ordered",
    "ordered",
    VECTOR,
    VECTOR,
    free_shape=("rows",),
    shape=("{0}",),
    constrain="""
        vector[rows(y)] value;
        if (rows(y) > 0) value[1] = y[1];
        for (i in 2:rows(y)) value[i] = value[i - 1] + exp(y[i]);
    """,
    log_jacobian="sum(y[2:rows(y)])",
    unconstrain="""
        vector[rows(value)] y = value;
        for (i in 2:rows(value)) y[i] = log(value[i] - value[i - 1]);
        return y;
    """,
    check=_INCREASING,
)

_POSITIVE_ORDERED = Structure(
    "positive_ordered",
    "positive_ordered",
    VECTOR,
    VECTOR,
    free_shape=("rows",),
    shape=("{0}",),
    constrain="vector[rows(y)] value = cumulative_sum(exp(y));",
    log_jacobian="sum(y)",
    unconstrain="""
        vector[rows(value)] steps = value;
        for (i in 2:rows(value)) steps[i] = value[i] - value[i - 1];
        return log(steps);
    """,
    check=f"""
        if (rows(value) > 0 && value[1] < 0) reject("element 1 is ", value[1], ", but must be positive");
        {_INCREASING}
    """,
)

_UNIT_VECTOR = Structure(
    "unit_vector",
    "unit_vector",
    VECTOR,
    VECTOR,
    free_shape=("rows",),
    shape=("{0}",),
    constrain=f"""
        {guards.not_empty("y")}
        real squares = dot_self(y);
        if (!(squares > 0 && squares < positive_infinity()))
          reject("the free vector's squared length is ", squares, ", but must be positive and finite");
        vector[rows(y)] value = y / sqrt(squares);
    """,
    log_jacobian="-0.5 * squares",
    unconstrain="return value;",
    check=f"""
        {guards.not_empty("value")}
        real squares = dot_self(value);
        if (!(abs(1 - squares) <= {TOLERANCE}))
          reject("the squares of a unit vector sum to ", squares, ", but must sum to 1");
    """,
)

_SUM_TO_ZERO_VECTOR = Structure(
    "sum_to_zero_vector",
    "sum_to_zero",
    VECTOR,
    VECTOR,
    free_shape=("rows - 1",),
    shape=("{0} + 1",),
    constrain="vector[rows(y) + 1] value = helmert_combination(y);",
    log_jacobian=None,
    unconstrain="return helmert_coordinates(value);",
    check=_SUMS_TO_ZERO,
)

# The vector's transform on the columns and then on the rows; Stan moves the first row and column to the end.
_SUM_TO_ZERO_MATRIX = Structure(
    "sum_to_zero_matrix",
    "sum_to_zero",
    MATRIX,
    MATRIX,
    free_shape=("rows - 1", "cols - 1"),
    shape=("{0} + 1", "{1} + 1"),
    constrain="""
        int M = rows(y);
        int N = cols(y);
        matrix[M + 1, N] tall;
        for (j in 1:N) tall[ : , j] = helmert_combination(y[ : , j]);
        matrix[M + 1, N + 1] value;
        for (i in 1:(M + 1)) {
          vector[N + 1] line = helmert_combination(tall[i % (M + 1) + 1]');
          for (j in 1:(N + 1)) value[i, j] = line[j % (N + 1) + 1];
        }
    """,
    log_jacobian=None,
    unconstrain="""
        int M = rows(value) - 1;
        int N = cols(value) - 1;
        matrix[M + 1, N] tall;
        for (i in 1:(M + 1))
          tall[i % (M + 1) + 1] = helmert_coordinates(append_row(value[i, N + 1], value[i, 1:N]'))';
        matrix[M, N] y;
        for (j in 1:N) y[ : , j] = helmert_coordinates(tall[ : , j]);
        return y;
    """,
    check=_SUMS_TO_ZERO,
)

_SIMPLEX = Structure(
    "simplex",
    "simplex",
    VECTOR,
    VECTOR,
    free_shape=("rows - 1",),
    shape=("{0} + 1",),
    constrain="""
        int K = rows(y) + 1;
        vector[K] logits = helmert_combination(y);
        real log_total = log_sum_exp(logits);
        vector[K] value = exp(logits - log_total);
    """,
    log_jacobian="0.5 * log(K) - K * log_total",
    unconstrain="return helmert_coordinates(log(value));",
    check=f"""
        {guards.not_empty("value")}
        real total = sum(value);
        if (!(abs(1 - total) <= {TOLERANCE}))
          reject("the elements of a simplex sum to ", total, ", but must sum to 1");
        {guards.each("value", VECTOR, NON_NEGATIVE)}
    """,
)

_COLUMN_STOCHASTIC = Structure(
    "column_stochastic_matrix",
    "stochastic_column",
    MATRIX,
    MATRIX,
    free_shape=("rows - 1", "cols"),
    shape=("{0} + 1", "{1}"),
    constrain="""
        int K = rows(y) + 1;
        matrix[K, cols(y)] value;
        vector[cols(y)] log_totals;
        for (j in 1:cols(y)) {
          vector[K] logits = helmert_combination(y[ : , j]);
          log_totals[j] = log_sum_exp(logits);
          value[ : , j] = exp(logits - log_totals[j]);
        }
    """,
    log_jacobian="0.5 * log(K) - K * log_totals",
    unconstrain="""
        matrix[rows(value) - 1, cols(value)] y;
        for (j in 1:cols(value)) y[ : , j] = helmert_coordinates(log(value[ : , j]));
        return y;
    """,
    check=guards.not_empty("value") + "for (j in 1:cols(value)) simplex_check(value[ : , j]);",
)

_ROW_STOCHASTIC = Structure(
    "row_stochastic_matrix",
    "stochastic_row",
    MATRIX,
    MATRIX,
    free_shape=("rows", "cols - 1"),
    shape=("{0}", "{1} + 1"),
    constrain="""
        int K = cols(y) + 1;
        matrix[rows(y), K] value;
        vector[rows(y)] log_totals;
        for (i in 1:rows(y)) {
          vector[K] logits = helmert_combination(y[i]');
          log_totals[i] = log_sum_exp(logits);
          value[i] = exp(logits' - log_totals[i]);
        }
    """,
    log_jacobian="0.5 * log(K) - K * log_totals",
    unconstrain="return stochastic_column_unconstrain(value')';",
    check="stochastic_column_check(value');",
)

_STRUCTURES = (
    _ORDERED,
    _POSITIVE_ORDERED,
    _UNIT_VECTOR,
    _SUM_TO_ZERO_VECTOR,
    _SUM_TO_ZERO_MATRIX,
    _SIMPLEX,
    _COLUMN_STOCHASTIC,
    _ROW_STOCHASTIC,
)

ENTRIES = (
    Primitive(
        "helmert_combination",
        {"y": VECTOR},
        VECTOR,
        ("rows(y) + 1",),
        contrasts.helmert_forward,
        contrasts.helmert_reverse,
        private=True,
        tangents={"y": "helmert_combination(change)"},
    ),
    Definition(
        "helmert_coordinates",
        ("z",),
        listed("vector -> vector"),
        """
        vector[rows(z)] totals = cumulative_sum(z);
        vector[rows(z) - 1] y;
        for (i in 1:rows(y)) y[i] = (totals[i] - i * z[i + 1]) / sqrt(i * (i + 1.0));
        return y;
        """,
        private=True,
    ),
    *(entry for structure in _STRUCTURES for entry in entries_of(structure)),
)
