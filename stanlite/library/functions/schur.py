"""Schur forms and the eigenvalues of a general matrix: Golub and Van Loan, Matrix Computations, chapter 7.

Shifts and signs are Stan's, so that the order of the values and the phases of the vectors are too.
T lies above U in the matrix `both`, since whatever acts on the columns of one acts on those of the other.
"""

from collections.abc import Iterator

from stanlite.library import guards
from stanlite.library.entries import Definition
from stanlite.library.functions.decompositions import family
from stanlite.library.functions.reflections import from_left, from_right
from stanlite.library.signatures import listed, tupled

_START = """
    int n = rows(A);
    tuple({kind}[n, n], {kind}[n, n]) reduced = hessenberg_form(A);
    {kind}[2 * n, n] both = append_row(reduced.2, reduced.1);
    real negligible = square(machine_precision()) * sum({size});
    if (!(negligible < positive_infinity())) both = rep_matrix(not_a_number(), 2 * n, n);
    int last = negligible < positive_infinity() ? n : 0;
    int tries = 0;
"""

# Finds the block that ends at `last` and has no zero below its diagonal.
_FIRST = """
    int first = last;
    while (first > 1 && {0}(both[first, first - 1])
           > fmax(negligible, machine_precision() * ({0}(both[first - 1, first - 1]) + {0}(both[first, first]))))
      first -= 1;
    if (first > 1) both[first, first - 1] = 0;
    if (tries > 40 * n) reject("the iteration did not converge");
"""


def _rotation(scalar: str, conj: str, start: str) -> str:
    """Statements that turn rows and columns k and k + 1 by the cosine `c` and the sine `s`."""
    return f"""
        for (j in {start}:n) {{
          {scalar} held = both[k, j];
          both[k, j] = c * held - {conj}(s) * both[k + 1, j];
          both[k + 1, j] = s * held + c * both[k + 1, j];
        }}
        for (i in 1:(2 * n)) {{
          {scalar} held = both[i, k];
          both[i, k] = c * held - s * both[i, k + 1];
          both[i, k + 1] = {conj}(s) * held + c * both[i, k + 1];
        }}
    """


_COMPLEX_FORM = f"""
    {_START.format(kind="complex_matrix", size="abs(get_real(A)) + abs(get_imag(A))")}
    while (last > 1) {{
      {_FIRST.format("taxicab_length")}
      tries = first == last ? 0 : tries + 1;
      if (first == last) {{
        last -= 1;
      }} else {{
        complex half = 0.5 * (both[last - 1, last - 1] - both[last, last]);
        complex inside = half * half + both[last - 1, last] * both[last, last - 1];
        complex root = 0;
        if (inside != 0) root = sqrt(inside);
        complex shift = both[last, last];
        shift += taxicab_length(half + root) < taxicab_length(half - root) ? half + root : half - root;
        if (tries % 10 == 0)
          shift = abs(get_real(both[last, last - 1])) + (last > 2 ? abs(get_real(both[last - 1, last - 2])) : 0);
        for (k in first:(last - 1)) {{
          int column = max(k - 1, first);
          complex p = both[k, column];
          complex q = both[k + 1, column];
          if (k == first) p -= shift;
          real c = 1;
          complex s = 0;
          if (p != 0) {{
            c = (get_real(p) < 0 ? -1 : 1) * sqrt(norm(p) / (norm(p) + norm(q)));
            s = -c * q * conj(p) / norm(p);
          }} else if (q != 0) {{
            c = 0;
            s = -q / abs(q);
          }}
          {_rotation("complex", "conj", "column")}
          if (k > first) both[k + 1, column] = 0;
        }}
      }}
    }}
    return (both[(n + 1) : ], both[ : n]);
"""

# Francis's double shifts. A pair of complex values is left as a block of two rows.
_REAL_FORM = f"""
    {_START.format(kind="matrix", size="abs(A)")}
    while (last > 1) {{
      {_FIRST.format("abs")}
      real x = both[last, last];
      real y = both[last - 1, last - 1];
      real w = both[last, last - 1] * both[last - 1, last];
      tries = first < last - 1 ? tries + 1 : 0;
      if (first == last - 1 && square(0.5 * (y - x)) + w >= 0) {{
        int k = first;
        real p = 0.5 * (y - x) + (y >= x ? 1 : -1) * sqrt(square(0.5 * (y - x)) + w);
        real c = p / hypot(p, both[last, k]);
        real s = -both[last, k] / hypot(p, both[last, k]);
        {_rotation("real", "", "k")}
        both[last, k] = 0;
      }}
      if (first >= last - 1) {{
        last = first - 1;
      }} else {{
        if (tries > 1 && tries % 10 == 1) {{
          real spread = abs(both[last, last - 1]) + abs(both[last - 1, last - 2]);
          x += 0.75 * spread;
          y = x;
          w = -0.4375 * square(spread);
        }}
        x -= both[first, first];
        y -= both[first, first];
        vector[3] lead = [(x * y - w) / both[first + 1, first] + both[first, first + 1],
                          both[first + 1, first + 1] - both[first, first] - x - y, both[first + 2, first + 1]]';
        for (k in first:(last - 1)) {{
          int count = min(3, last - k + 1);
          if (k > first) lead[ : count] = both[k:(k + count - 1), k - 1];
          tuple(vector[count], real) h = reflection_of(lead[ : count]);
          {from_left("both", "k", "max(k - 1, first):n", "real")}
          {from_right("both", "k", "1:(2 * n)", "real")}
          if (k > first) for (i in 2:count) both[k + i - 1, k - 1] = 0;
        }}
      }}
    }}
    return (both[(n + 1) : ], both[ : n]);
"""

_REAL_VALUES = """
    tuple(matrix[n, n], matrix[n, n]) form = real_schur_form(A);
    complex_vector[n] values = diagonal(form.2);
    for (k in 2:n) if (abs(form.2[k, k - 1]) > 0) {
      real half = 0.5 * (form.2[k - 1, k - 1] - form.2[k, k]);
      real height = sqrt(abs(square(half) + form.2[k, k - 1] * form.2[k - 1, k]));
      values[k - 1] = to_complex(form.2[k, k] + half, height);
      values[k] = conj(values[k - 1]);
    }
    array[n] int order = linspaced_int_array(n, 1, max(n, 1));
"""
_COMPLEX_VALUES = """
    tuple(complex_matrix[n, n], complex_matrix[n, n]) form = complex_schur_form(A);
    complex_vector[n] values = diagonal(form.2);
    array[n] int order = sort_indices_asc(abs(values));
"""

# Back substitution in T, in which equal values are moved apart by a rounding error.
_VECTORS = """
    int n = rows(T);
    real least = fmax(1e-300, machine_precision() * sqrt(sum(square(get_real(T)) + square(get_imag(T)))));
    complex_matrix[n, n] X = identity_matrix(n);
    for (k in 1:n) {
      int top = k > 1 && T[k, k - 1] != 0 ? k - 1 : k;
      int bottom = k < n && T[k + 1, k] != 0 ? k + 1 : k;
      if (top < bottom) {
        X[bottom, k] = to_complex(0, k == top ? 1 : -1);
        X[top, k] = X[bottom, k] * (values[k] - T[bottom, bottom]) / T[bottom, top];
      }
      int i = top - 1;
      while (i >= 1) {
        int h = i > 1 && T[i, i - 1] != 0 ? i - 1 : i;
        complex upper_sum = 0;
        complex lower_sum = 0;
        for (j in (i + 1):bottom) {
          upper_sum += T[h, j] * X[j, k];
          lower_sum += T[i, j] * X[j, k];
        }
        complex gap = values[k] - T[i, i];
        if (h < i) gap = gap * (values[k] - T[h, h]) - T[h, i] * T[i, h];
        if (gap == 0) gap = h < i ? square(least) : -least;
        if (h < i) {
          X[h, k] = ((values[k] - T[i, i]) * upper_sum + T[h, i] * lower_sum) / gap;
          lower_sum = (values[k] - T[h, h]) * lower_sum + T[i, h] * upper_sum;
        }
        X[i, k] = lower_sum / gap;
        real reach = taxicab_length(X[i, k]);
        if (reach > 1e50) for (j in h:bottom) X[j, k] /= reach;
        i = h - 1;
      }
    }
    complex_matrix[n, n] V = U * X;
    for (k in 1:n) V[ : , k] /= sqrt(dot_self(get_real(V[ : , k])) + dot_self(get_imag(V[ : , k])));
    return V;
"""


def _families(kind: str, values: str) -> Iterator[Definition]:
    start = guards.square("A") + "int n = rows(A);"
    yield from family(
        "eigendecompose",
        kind,
        lambda _: start + values,
        eigenvectors=("complex_matrix", "schur_vectors(form.1, form.2, values)[ : , order]"),
        eigenvalues=("complex_vector", "values[order]"),
    )
    yield from family(
        "complex_schur_decompose",
        kind,
        lambda _: start + "tuple(complex_matrix[n, n], complex_matrix[n, n]) form = complex_schur_form(A);",
        complex_schur_decompose_u=("complex_matrix", "form.1"),
        complex_schur_decompose_t=("complex_matrix", "form.2"),
    )


ENTRIES = (
    Definition(
        "taxicab_length",
        ("z",),
        listed("complex -> real"),
        "return abs(get_real(z)) + abs(get_imag(z));",
        private=True,
    ),
    Definition("real_schur_form", ("A",), tupled("matrix -> matrix, matrix"), _REAL_FORM, private=True),
    Definition(
        "complex_schur_form",
        ("A",),
        tupled("complex_matrix -> complex_matrix, complex_matrix"),
        _COMPLEX_FORM,
        private=True,
    ),
    Definition(
        "schur_vectors",
        ("U", "T", "values"),
        listed("complex_matrix, complex_matrix, complex_vector -> same"),
        _VECTORS,
        private=True,
    ),
    *_families("matrix", _REAL_VALUES),
    *_families("complex_matrix", _COMPLEX_VALUES),
)
