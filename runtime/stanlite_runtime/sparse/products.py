"""Products with a symmetric matrix given by entries, and with a design A given both by rows and by columns.

Row i of A has the `columns` and `values` from `pointers[i]`. Its entries in column j are `entries[e]`, for e
from `tops[j]`, and lie in `rows[e]`. Column j of the lower triangle of A'A has the rows `others[p]`, for p from
`starts[j]`. `place` has room for an integer a column.
"""

from stanlite_runtime.subset import Ints, Reals, routine


# fmt: off
@routine
def add_balanced_product(
    count: int, rows: Ints, columns: Ints, balanced: Ints, values: Reals, x: Reals, y: Reals
) -> None:
    """The symmetric product, taken on differences of x in the rows that are `balanced`, which sum to zero."""
    for e in range(count):
        i, j = rows[e], columns[e]
        if balanced[i] != 0:
            flow = values[e] * (x[j] - x[i])
            y[i] += flow
            y[j] -= flow
        else:
            y[i] += values[e] * x[j]
            if i != j:
                y[j] += values[e] * x[i]


@routine
def add_gram(
    n: int, pointers: Ints, columns: Ints, tops: Ints, entries: Ints, rows: Ints, starts: Ints, others: Ints,
    place: Ints, values: Reals, weights: Reals, gram: Reals,
) -> None:
    """gram += A' diag(weights) A."""
    for j in range(n):
        for p in range(starts[j], starts[j + 1]):
            place[others[p]] = p
        for e in range(tops[j], tops[j + 1]):
            scale = weights[rows[e]] * values[entries[e]]
            for q in range(pointers[rows[e]], pointers[rows[e] + 1]):
                if columns[q] >= j:
                    gram[place[columns[q]]] += scale * values[q]


@routine
def add_row_forms(
    n: int, pointers: Ints, columns: Ints, tops: Ints, entries: Ints, rows: Ints, starts: Ints, others: Ints,
    place: Ints, values: Reals, S: Reals, forms: Reals,
) -> None:
    """forms += the diagonal of A S A', for a symmetric S laid out as A'A."""
    for j in range(n):
        for p in range(starts[j], starts[j + 1]):
            place[others[p]] = p
        for e in range(tops[j], tops[j + 1]):
            total = 0.0
            for q in range(pointers[rows[e]], pointers[rows[e] + 1]):
                if columns[q] >= j:
                    total += (2.0 if columns[q] > j else 1.0) * values[q] * S[place[columns[q]]]
            forms[rows[e]] += total * values[entries[e]]
# fmt: on
