"""The loops in which products spend their time.

A matrix is its memory, its offset and its `step`, the distance between columns. One memory may be passed
for several matrices, provided that what is written is not also read under another name.

The inline passes are given a constant `width`, so each call compiles to a loop with no branch.
"""

from stanlite_runtime.packs import HALF_PACK, PACK, Pack, from_lane, pack_at, pack_sum, put_pack, spread
from stanlite_runtime.primitives import blas_product, isfinite, simd
from stanlite_runtime.subset import Reals, routine

# Rows and columns of the left factor that stay in cache while the right factor's columns go by.
PANEL_ROWS = 256
PANEL_COLS = 64
# In multiply-adds. OpenBLAS starts threads for more than the second, and they would fight with the chains'.
BLAS_LEAST, BLAS_MOST = 2**16, 2**18
BLAS_TILE = 64
BLAS_THINNEST = 24  # It copies both factors first, which a thinner product does not repay.


@routine(inline=True)
def fill(Y: Reals, y: int, n: int, value: float) -> None:
    for i in simd(n):
        Y[y + i] = value


@routine(inline=True)
def keep_finite(Y: Reals, y: int, n: int) -> None:
    """For a reverse sweep. Under a finite target any other result is unused, and must pass nothing on."""
    for i in simd(n):
        value = Y[y + i]
        Y[y + i] = value if isfinite(value) else 0.0


@routine(inline=True)
def copy(Y: Reals, y: int, X: Reals, x: int, n: int) -> None:
    for i in simd(n):
        Y[y + i] = X[x + i]


@routine(inline=True)
def add_scaled(Y: Reals, y: int, X: Reals, x: int, n: int, scale: float) -> None:
    for i in simd(n):
        Y[y + i] += scale * X[x + i]


@routine(inline=True)
def dot(X: Reals, x: int, Y: Reals, y: int, n: int) -> float:
    total = 0.0
    for i in simd(n):
        total += X[x + i] * Y[y + i]
    return total


@routine(inline=True)
def _combine_pass(R: Reals, y: int, a: int, step: int, x: int, m: int, width: int, adding: bool) -> None:
    w0 = R[x]
    w1 = R[x + 1] if width > 1 else 0.0
    w2 = R[x + 2] if width > 2 else 0.0
    w3 = R[x + 3] if width > 3 else 0.0
    w4 = R[x + 4] if width > 4 else 0.0
    w5 = R[x + 5] if width > 5 else 0.0
    for i in simd(m):
        total = w0 * R[a + i]
        if adding:
            total += R[y + i]
        if width > 1:
            total += w1 * R[a + step + i]
        if width > 2:
            total += w2 * R[a + 2 * step + i]
        if width > 3:
            total += w3 * R[a + 3 * step + i]
        if width > 4:
            total += w4 * R[a + 4 * step + i]
        if width > 5:
            total += w5 * R[a + 5 * step + i]
        R[y + i] = total


@routine
def combine_columns(R: Reals, y: int, a: int, step: int, x: int, m: int, n: int) -> None:
    """y = A x, for an m by n matrix, in as few passes over y as six columns at a time allow."""
    if n == 0:
        fill(R, y, m, 0.0)
        return
    first = (n - 1) % 6 + 1
    if first == 1:
        _combine_pass(R, y, a, step, x, m, 1, False)
    elif first == 2:
        _combine_pass(R, y, a, step, x, m, 2, False)
    elif first == 3:
        _combine_pass(R, y, a, step, x, m, 3, False)
    elif first == 4:
        _combine_pass(R, y, a, step, x, m, 4, False)
    elif first == 5:
        _combine_pass(R, y, a, step, x, m, 5, False)
    else:
        _combine_pass(R, y, a, step, x, m, 6, False)
    for j in range(first, n, 6):
        _combine_pass(R, y, a + j * step, step, x + j, m, 6, True)


@routine(inline=True)
def _dots_pass(
    Y: Reals, y: int, A: Reals, a: int, step: int, X: Reals, x: int, m: int, scale: float, width: int
) -> None:
    s0, s1, s2, s3, s4, s5 = 0.0, 0.0, 0.0, 0.0, 0.0, 0.0
    for i in simd(m):
        value = X[x + i]
        s0 += value * A[a + i]
        if width > 1:
            s1 += value * A[a + step + i]
        if width > 2:
            s2 += value * A[a + 2 * step + i]
        if width > 3:
            s3 += value * A[a + 3 * step + i]
        if width > 4:
            s4 += value * A[a + 4 * step + i]
        if width > 5:
            s5 += value * A[a + 5 * step + i]
    Y[y] += scale * s0
    if width > 1:
        Y[y + 1] += scale * s1
    if width > 2:
        Y[y + 2] += scale * s2
    if width > 3:
        Y[y + 3] += scale * s3
    if width > 4:
        Y[y + 4] += scale * s4
    if width > 5:
        Y[y + 5] += scale * s5


@routine
def add_dots(
    Y: Reals, y: int, A: Reals, a: int, step: int, X: Reals, x: int, m: int, n: int, scale: float
) -> None:
    """y += scale A' x, where A is m by n."""
    # Only calls in a loop are inlined. A width unknown until run time would make the loads masked ones,
    # which take fifty times as long where they point at memory that was never touched.
    # From the last columns, which the product that this undoes has left in the cache.
    for j in range((n - 1) // 6 * 6, -1, -6):
        left, column = n - j, a + j * step
        if left >= 6:
            _dots_pass(Y, y + j, A, column, step, X, x, m, scale, 6)
        elif left == 5:
            _dots_pass(Y, y + j, A, column, step, X, x, m, scale, 5)
        elif left == 4:
            _dots_pass(Y, y + j, A, column, step, X, x, m, scale, 4)
        elif left == 3:
            _dots_pass(Y, y + j, A, column, step, X, x, m, scale, 3)
        elif left == 2:
            _dots_pass(Y, y + j, A, column, step, X, x, m, scale, 2)
        else:
            _dots_pass(Y, y + j, A, column, step, X, x, m, scale, 1)


# fmt: off
@routine
def add_columns(
    Y: Reals, y: int,
    A: Reals, a: int, step: int,
    X: Reals, x: int, down: int,
    m: int, n: int, scale: float,
) -> None:
    """y += scale A x, where A is m by n and the elements of x are `down` apart."""
    rest = n % 4
    for j in range(rest, n, 4):
        at, column = x + j * down, a + j * step
        w0, w1 = scale * X[at], scale * X[at + down]
        w2, w3 = scale * X[at + 2 * down], scale * X[at + 3 * down]
        for i in simd(m):
            p = column + i
            Y[y + i] = Y[y + i] + w0 * A[p] + w1 * A[p + step] + w2 * A[p + 2 * step] + w3 * A[p + 3 * step]
    for j in range(rest):
        add_scaled(Y, y, A, a + j * step, m, scale * X[x + j * down])


@routine(inline=True)
def _add_pack(Y: Reals, y: int, gap: int, pack: Pack, skipped: int) -> None:
    put_pack(Y, y, gap, pack_at(Y, y, gap) + from_lane(pack, skipped))


@routine(inline=True)
def _add_tiles(
    C: Reals, c: int, c_step: int,
    A: Reals, a: int, a_step: int,
    B: Reals, b: int, down: int, across: int,
    m: int, width: int, k: int, scale: float,
) -> None:
    """`add_product` for `width` columns, a pack of rows at a time. The last pack overlaps the one before."""
    gap = min(m - HALF_PACK, HALF_PACK)
    for top in range(0, m, PACK):
        i = min(top, m - HALF_PACK - gap)
        s0 = s1 = s2 = s3 = s4 = spread(0.0)
        column, at = a + i, b
        for _ in range(k):
            rows = pack_at(A, column, gap)
            s0 += rows * B[at]
            if width > 1:
                s1 += rows * B[at + across]
            if width > 2:
                s2 += rows * B[at + 2 * across]
            if width > 3:
                s3 += rows * B[at + 3 * across]
            if width > 4:
                s4 += rows * B[at + 4 * across]
            column += a_step
            at += down
        _add_pack(C, c + i, gap, scale * s0, top - i)
        if width > 1:
            _add_pack(C, c + c_step + i, gap, scale * s1, top - i)
        if width > 2:
            _add_pack(C, c + 2 * c_step + i, gap, scale * s2, top - i)
        if width > 3:
            _add_pack(C, c + 3 * c_step + i, gap, scale * s3, top - i)
        if width > 4:
            _add_pack(C, c + 4 * c_step + i, gap, scale * s4, top - i)


@routine
def _add_panel_product(
    C: Reals, c: int, c_step: int,
    A: Reals, a: int, a_step: int,
    B: Reals, b: int, down: int, across: int,
    m: int, n: int, k: int, scale: float,
) -> None:
    """`add_product` for at least four rows and two columns."""
    j = 0
    for _ in range((n + 4) // 5):
        left, y, x = n - j, c + j * c_step, b + j * across
        width = left if left <= 5 else 3 if left == 6 else 4 if left <= 8 else 5
        if width == 5:
            _add_tiles(C, y, c_step, A, a, a_step, B, x, down, across, m, 5, k, scale)
        elif width == 4:
            _add_tiles(C, y, c_step, A, a, a_step, B, x, down, across, m, 4, k, scale)
        elif width == 3:
            _add_tiles(C, y, c_step, A, a, a_step, B, x, down, across, m, 3, k, scale)
        else:
            _add_tiles(C, y, c_step, A, a, a_step, B, x, down, across, m, 2, k, scale)
        j += width


@routine(inline=True)
def _add_short_product(
    C: Reals, c: int, c_step: int,
    A: Reals, a: int, a_step: int,
    B: Reals, b: int, down: int, across: int,
    width: int, n: int, k: int, scale: float,
) -> None:
    """`add_product` for columns too short to vectorise, which are kept in registers instead."""
    for j in range(n):
        s0, s1, s2 = 0.0, 0.0, 0.0
        for h in range(k):
            weight, column = B[b + h * down + j * across], a + h * a_step
            s0 += weight * A[column]
            if width > 1:
                s1 += weight * A[column + 1]
            if width > 2:
                s2 += weight * A[column + 2]
        C[c + j * c_step] += scale * s0
        if width > 1:
            C[c + j * c_step + 1] += scale * s1
        if width > 2:
            C[c + j * c_step + 2] += scale * s2


@routine
def _added_by_blas(
    C: Reals, c: int, c_step: int,
    A: Reals, a: int, a_step: int, a_transposed: bool,
    B: Reals, b: int, b_step: int, b_transposed: bool,
    m: int, n: int, k: int, scale: float,
) -> bool:
    """C += scale A B, a tile at a time, if the product is large and BLAS takes these steps."""
    if m * n * k < BLAS_LEAST or min(m, n, k) < BLAS_THINNEST or max(a_step, b_step, c_step) > 0x7FFFFFFF:
        return False
    if c_step < m or a_step < (k if a_transposed else m) or b_step < (n if b_transposed else k):
        return False
    wide, deep = min(n, BLAS_TILE), min(k, BLAS_TILE)
    tall = min(m, BLAS_MOST // (wide * deep) // 8 * 8)
    deep = BLAS_MOST // (wide * tall)
    for across in range((n + wide - 1) // wide):
        for inner in range((k + deep - 1) // deep):
            for down in range((m + tall - 1) // tall):
                i, j, h = down * tall, across * wide, inner * deep
                if not blas_product(
                    a_transposed, b_transposed, min(tall, m - i), min(wide, n - j), min(deep, k - h), scale,
                    A, a + (i * a_step + h if a_transposed else h * a_step + i), a_step,
                    B, b + (h * b_step + j if b_transposed else j * b_step + h), b_step,
                    C, c + j * c_step + i, c_step,
                ):
                    return False  # Only ever at the first tile.
    return True


@routine
def add_product(
    C: Reals, c: int, c_step: int,
    A: Reals, a: int, a_step: int,
    B: Reals, b: int, down: int, across: int,
    m: int, n: int, k: int, scale: float,
) -> None:
    """C += scale A B, where C is m by n and A is m by k.

    B's rows are `down` apart and its columns `across` apart, so it may be a transpose.
    """
    if m < 4:
        if m == 1:
            _add_short_product(C, c, c_step, A, a, a_step, B, b, down, across, 1, n, k, scale)
        elif m == 2:
            _add_short_product(C, c, c_step, A, a, a_step, B, b, down, across, 2, n, k, scale)
        elif m == 3:
            _add_short_product(C, c, c_step, A, a, a_step, B, b, down, across, 3, n, k, scale)
        return
    if (down == 1 or across == 1) and _added_by_blas(
        C, c, c_step, A, a, a_step, False, B, b, down * across, down != 1, m, n, k, scale
    ):
        return
    if n == 1:
        add_columns(C, c, A, a, a_step, B, b, down, m, k, scale)
        return
    panels = max(m // PANEL_ROWS, 1)
    for h in range(0, k, PANEL_COLS):
        for panel in range(panels):
            i = panel * PANEL_ROWS
            _add_panel_product(
                C, c + i, c_step, A, a + h * a_step + i, a_step, B, b + h * down, down, across,
                PANEL_ROWS if panel + 1 < panels else m - i, n, min(PANEL_COLS, k - h), scale,
            )


@routine
def _add_tile_dots(
    C: Reals, c: int, c_step: int,
    A: Reals, a: int, a_step: int,
    B: Reals, b: int, b_step: int,
    m: int, n: int, k: int, scale: float,
) -> None:
    """`add_transposed_product` for even m and n, and a k of at least four."""
    whole = (k - 1) // PACK * PACK
    # The last pack starts with the lanes that repeat others.
    skipped, gap = whole + PACK - k, HALF_PACK if k >= PACK else HALF_PACK - k
    last = k - PACK if k >= PACK else k - HALF_PACK
    for i in range(0, m, 2):
        p = a + i * a_step
        for j in range(0, n, 2):
            q, y = b + j * b_step, c + j * c_step + i
            a0, a1 = pack_at(A, p + last, gap), pack_at(A, p + a_step + last, gap)
            u, v = pack_at(B, q + last, gap), pack_at(B, q + b_step + last, gap)
            u0, u1 = from_lane(u * a0, skipped), from_lane(u * a1, skipped)
            v0, v1 = from_lane(v * a0, skipped), from_lane(v * a1, skipped)
            for h in range(0, whole, PACK):
                a0, a1 = pack_at(A, p + h, HALF_PACK), pack_at(A, p + a_step + h, HALF_PACK)
                u, v = pack_at(B, q + h, HALF_PACK), pack_at(B, q + b_step + h, HALF_PACK)
                u0, u1, v0, v1 = u0 + u * a0, u1 + u * a1, v0 + v * a0, v1 + v * a1
            C[y] += scale * pack_sum(u0)
            C[y + 1] += scale * pack_sum(u1)
            C[y + c_step] += scale * pack_sum(v0)
            C[y + c_step + 1] += scale * pack_sum(v1)


@routine
def add_transposed_product(
    C: Reals, c: int, c_step: int,
    A: Reals, a: int, a_step: int,
    B: Reals, b: int, b_step: int,
    m: int, n: int, k: int, scale: float,
) -> None:
    """C += scale A' B, where C is m by n and B is k by n."""
    if k < 4:  # Too short to vectorise.
        for i in range(m):
            column = a + i * a_step
            if k == 1:
                for j in range(n):
                    C[c + j * c_step + i] += scale * A[column] * B[b + j * b_step]
            elif k > 1:
                a0, a1, a2 = scale * A[column], scale * A[column + 1], scale * A[column + k - 1]
                for j in range(n):
                    total = a0 * B[b + j * b_step] + a1 * B[b + j * b_step + 1]
                    if k == 3:
                        total += a2 * B[b + j * b_step + 2]
                    C[c + j * c_step + i] += total
        return
    if _added_by_blas(C, c, c_step, A, a, a_step, True, B, b, b_step, False, m, n, k, scale):
        return
    tall, even = m - m % 2, n - n % 2
    _add_tile_dots(C, c, c_step, A, a, a_step, B, b, b_step, tall, even, k, scale)
    for j in range(even if tall < m else 0):
        C[c + j * c_step + tall] += scale * dot(A, a + tall * a_step, B, b + j * b_step, k)
    if even < n:
        add_dots(C, c + even * c_step, A, a, a_step, B, b + even * b_step, k, m, scale)
# fmt: on


@routine
def mirror_lower(X: Reals, x: int, n: int) -> None:
    for j in range(n):
        for i in range(j + 1, n):
            X[x + i * n + j] = X[x + j * n + i]
