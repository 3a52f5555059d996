"""Matrix products."""

from stanlite_runtime.linalg.kernels import (
    add_columns,
    add_dots,
    add_product,
    add_scaled,
    add_transposed_product,
    combine_columns,
    dot,
    fill,
    mirror_lower,
)
from stanlite_runtime.primitives import isfinite, isnan
from stanlite_runtime.subset import Ints, Reals, routine

STRIP = 8  # Columns of a symmetric product that are computed together.


@routine
def _used_dot(R: Reals, a: int, down: int, G: Reals, g: int, g_down: int, n: int) -> float:
    """In which a result that is not used, and so has no adjoint, counts for nothing even if it is not finite."""
    total = 0.0
    for i in range(n):
        if G[g + i * g_down] != 0.0:
            total += R[a + i * down] * G[g + i * g_down]
    return total


@routine(inline=True)
def _add_vector_adjoint(
    R: Reals, G: Reals, a: int, step: int, x: int, y: int, m: int, n: int, scratch: int
) -> None:
    fill(R, scratch, n, 0.0)
    add_dots(R, scratch, R, a, step, G, y, m, n, 1.0)
    for j in range(n):
        G[x + j] += _used_dot(R, a + j * step, 1, G, y, 1, m) if isnan(R[scratch + j]) else R[scratch + j]


@routine
def matrix_vector_forward(
    R: Reals, I: Ints, a: int, m: int, n: int, x: int, _n: int, y: int, scratch: int
) -> int:
    combine_columns(R, y, a, m, x, m, n)
    return 0


@routine
def matrix_vector_reverse(
    R: Reals, I: Ints, G: Reals, a: int, m: int, n: int, x: int, _n: int, y: int, scratch: int, active: int
) -> None:
    if active & 1 != 0:
        for j in range(n):
            add_scaled(G, a + j * m, G, y, m, R[x + j])
    if active & 2 != 0:
        _add_vector_adjoint(R, G, a, m, x, y, m, n, scratch)


@routine
def some_rows_forward(
    R: Reals, I: Ints, a: int, m: int, n: int, x: int, _n: int, skipped: int, count: int, y: int, scratch: int
) -> int:
    combine_columns(R, y, a + skipped, m, x, count, n)
    return 0


@routine
def some_rows_reverse(
    R: Reals,
    I: Ints,
    G: Reals,
    a: int,
    m: int,
    n: int,
    x: int,
    _n: int,
    skipped: int,
    count: int,
    y: int,
    scratch: int,
    active: int,
) -> None:
    if active & 1 != 0:
        for j in range(n):
            add_scaled(G, a + skipped + j * m, G, y, count, R[x + j])
    if active & 2 != 0:
        _add_vector_adjoint(R, G, a + skipped, m, x, y, count, n, scratch)


@routine
def product_forward(
    R: Reals, I: Ints, a: int, m: int, k: int, b: int, _k: int, n: int, c: int, scratch: int
) -> int:
    fill(R, c, m * n, 0.0)
    if m == 1:
        add_dots(R, c, R, b, k, R, a, k, n, 1.0)
    else:
        add_product(R, c, m, R, a, m, R, b, 1, k, m, n, k, 1.0)
    return 0


@routine
def product_reverse(
    R: Reals, I: Ints, G: Reals, a: int, m: int, k: int, b: int, _k: int, n: int, c: int, _: int, active: int
) -> None:
    if not isfinite(dot(R, c, R, c, m * n)):
        for j in range(k):
            for i in range(m if active & 1 != 0 else 0):
                G[a + j * m + i] += _used_dot(R, b + j, k, G, c + i, m, n)
            for i in range(n if active & 2 != 0 else 0):
                G[b + i * k + j] += _used_dot(R, a + j * m, 1, G, c + i * m, 1, m)
        return
    if active & 1 != 0:
        if m == 1:
            add_columns(G, a, R, b, k, G, c, 1, k, n, 1.0)
        else:
            add_product(G, a, m, G, c, m, R, b, k, 1, m, k, n, 1.0)
    if active & 2 != 0:
        if m == 1:
            for j in range(n):
                add_scaled(G, b + j * k, R, a, k, G[c + j])
        else:
            add_transposed_product(G, b, k, R, a, m, G, c, m, k, n, m, 1.0)


@routine
def _add_transpose(G: Reals, c: int, n: int) -> None:
    for j in range(n):
        for i in range(j, n):
            total = G[c + j * n + i] + G[c + i * n + j]
            G[c + j * n + i] = total
            G[c + i * n + j] = total


@routine
def outer_square_forward(R: Reals, I: Ints, a: int, m: int, n: int, c: int, scratch: int) -> int:
    """A A', exactly symmetric."""
    fill(R, c, m * m, 0.0)
    for j in range(0, m, STRIP):
        add_product(R, c + j * m + j, m, R, a + j, m, R, a + j, m, 1, m - j, min(STRIP, m - j), n, 1.0)
    mirror_lower(R, c, m)
    return 0


@routine
def outer_square_reverse(
    R: Reals, I: Ints, G: Reals, a: int, m: int, n: int, c: int, scratch: int, active: int
) -> None:
    _add_transpose(G, c, m)
    if isfinite(dot(R, c, R, c, m * m)):
        add_product(G, a, m, G, c, m, R, a, 1, m, m, n, m, 1.0)
        return
    for j in range(n):
        for i in range(m):
            G[a + j * m + i] += _used_dot(R, a + j * m, 1, G, c + i * m, 1, m)


@routine
def inner_square_forward(R: Reals, I: Ints, a: int, m: int, n: int, c: int, scratch: int) -> int:
    """A' A, exactly symmetric."""
    fill(R, c, n * n, 0.0)
    for j in range(0, n, STRIP):
        rest = a + j * m
        add_transposed_product(R, c + j * n + j, n, R, rest, m, R, rest, m, n - j, min(STRIP, n - j), m, 1.0)
    mirror_lower(R, c, n)
    return 0


@routine
def inner_square_reverse(
    R: Reals, I: Ints, G: Reals, a: int, m: int, n: int, c: int, scratch: int, active: int
) -> None:
    _add_transpose(G, c, n)
    if isfinite(dot(R, c, R, c, n * n)):
        add_product(G, a, m, R, a, m, G, c, 1, n, m, n, n, 1.0)
        return
    for j in range(n):
        for i in range(m):
            G[a + j * m + i] += _used_dot(R, a + i, m, G, c + j * n, 1, n)
