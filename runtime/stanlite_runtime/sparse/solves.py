"""Systems in a factor. X holds k vectors side by side: element j of each is in `X[j * k:(j + 1) * k]`."""

from stanlite_runtime.linalg.kernels import add_columns, add_product, add_scaled, copy, dot
from stanlite_runtime.primitives import simd
from stanlite_runtime.subset import Ints, Reals, routine

BLOCK = 16
# Narrower supernodes are not worth gathering.
WIDE = 4


@routine
def _forward_block(L: Reals, l: int, m: int, width: int, W: Reals, k: int) -> None:
    if k == 1:
        for j in range(width):
            W[j] /= L[l + j * m + j]
            add_scaled(W, j + 1, L, l + j * m + j + 1, m - j - 1, -W[j])
        return
    for begin in range(0, width, BLOCK):
        end = min(begin + BLOCK, width)
        for j in range(begin, end):
            add_columns(W, j * k, W, begin * k, k, L, l + begin * m + j, m, k, j - begin, -1.0)
            scale = 1.0 / L[l + j * m + j]
            for h in simd(k):
                W[j * k + h] *= scale
        add_product(
            W, end * k, k, W, begin * k, k, L, l + begin * m + end, m, 1, k, m - end, end - begin, -1.0
        )


@routine
def _backward_block(L: Reals, l: int, m: int, width: int, W: Reals, k: int) -> None:
    if k == 1:
        for j in range(width - 1, -1, -1):
            W[j] = (W[j] - dot(W, j + 1, L, l + j * m + j + 1, m - j - 1)) / L[l + j * m + j]
        return
    for end in range(width, 0, -BLOCK):
        begin = max(end - BLOCK, 0)
        add_product(
            W, begin * k, k, W, end * k, k, L, l + begin * m + end, 1, m, k, end - begin, m - end, -1.0
        )
        for j in range(end - 1, begin - 1, -1):
            add_columns(W, j * k, W, (j + 1) * k, k, L, l + j * m + j + 1, 1, k, end - j - 1, -1.0)
            scale = 1.0 / L[l + j * m + j]
            for h in simd(k):
                W[j * k + h] *= scale


# fmt: off
@routine
def forward(
    count: int, first: Ints, start: Ints, rows: Ints, block: Ints, L: Reals, X: Reals, k: int, W: Reals
) -> None:
    for s in range(count):
        m, width, own = start[s + 1] - start[s], first[s + 1] - first[s], start[s]
        if width >= WIDE:
            for i in range(m):
                copy(W, i * k, X, rows[own + i] * k, k)
            _forward_block(L, block[s], m, width, W, k)
            for i in range(m):
                copy(X, rows[own + i] * k, W, i * k, k)
        elif k == 1:
            for j in range(width):
                column = block[s] + j * m
                value = X[first[s] + j] * (1.0 / L[column + j])
                X[first[s] + j] = value
                for i in range(j + 1, m):
                    X[rows[own + i]] -= value * L[column + i]
        else:
            for j in range(width):
                column, x = block[s] + j * m, (first[s] + j) * k
                scale = 1.0 / L[column + j]
                for h in simd(k):
                    X[x + h] *= scale
                for i in range(j + 1, m):
                    add_scaled(X, rows[own + i] * k, X, x, k, -L[column + i])


@routine
def backward(
    low: int, high: int, first: Ints, start: Ints, rows: Ints, block: Ints, L: Reals, X: Reals, k: int, W: Reals
) -> None:
    """For the supernodes from `low` up to `high`. The later ones are solved already."""
    for s in range(high - 1, low - 1, -1):
        m, width, own = start[s + 1] - start[s], first[s + 1] - first[s], start[s]
        if width >= WIDE:
            for i in range(m):
                copy(W, i * k, X, rows[own + i] * k, k)
            _backward_block(L, block[s], m, width, W, k)
            copy(X, first[s] * k, W, 0, width * k)
        elif k == 1:
            for j in range(width - 1, -1, -1):
                column, total = block[s] + j * m, X[first[s] + j]
                for i in range(j + 1, m):
                    total -= L[column + i] * X[rows[own + i]]
                X[first[s] + j] = total * (1.0 / L[column + j])
        else:
            for j in range(width - 1, -1, -1):
                column, x = block[s] + j * m, (first[s] + j) * k
                for i in range(j + 1, m):
                    add_scaled(X, x, X, rows[own + i] * k, k, -L[column + i])
                scale = 1.0 / L[column + j]
                for h in simd(k):
                    X[x + h] *= scale
# fmt: on
