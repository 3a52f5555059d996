"""The numbers of a factor, and of the inverse where the factor is not zero."""

from stanlite_runtime.linalg.kernels import add_columns, add_product, dot, fill
from stanlite_runtime.primitives import INF, must_stop, simd, sqrt
from stanlite_runtime.subset import Ints, Reals, routine

BLOCK = 16
# An update with fewer multiply-adds is not worth a call.
SMALL = 64


@routine
def _factor_block(L: Reals, l: int, m: int, width: int, S: Ints) -> int:
    """Factor an m by `width` block in place. Gives the first column with no positive pivot, or -1."""
    for begin in range(0, width, BLOCK):
        end = min(begin + BLOCK, width)
        if begin > 0:
            if must_stop(S, 0):
                return begin
            top = l + begin
            add_product(L, top + begin * m, m, L, top, m, L, top, m, 1, m - begin, end - begin, begin, -1.0)
        for j in range(begin, end):
            diagonal, row = l + j * m + j, l + begin * m + j
            if j > begin:
                add_columns(L, diagonal, L, row, m, L, row, m, m - j, j - begin, -1.0)
            if not (L[diagonal] > 0.0 and L[diagonal] < INF):
                return j
            root = sqrt(L[diagonal])
            L[diagonal] = root
            scale = 1.0 / root
            for i in simd(1, m - j):
                L[diagonal + i] *= scale
    return -1


# fmt: off
@routine
def factorise(
    count: int, first: Ints, start: Ints, rows: Ints, block: Ints, owner: Ints,
    entries: int, slots: Ints, values: Reals, L: Reals, W: Reals, I: Ints, S: Ints,
) -> int:
    """Add `values` into `slots` and factor, looking left. Gives the column that failed, or -1.

    W has room for `BLOCK` columns of the tallest supernode, and I for 3 `count` + n integers.
    """
    # Each finished supernode waits in the list of the next one that it updates.
    head, following, reached, place = 0, count, 2 * count, 3 * count
    fill(L, 0, block[count], 0.0)
    for e in range(entries):
        L[slots[e]] += values[e]
    for s in range(count):
        I[head + s] = -1
    for s in range(count):
        m, width = start[s + 1] - start[s], first[s + 1] - first[s]
        for i in range(m):
            I[place + rows[start[s] + i]] = i
        d = I[head + s]
        while d >= 0:
            top, end = I[reached + d], start[d + 1]
            height, depth = end - start[d], first[d + 1] - first[d]
            past = top
            while past < end and rows[past] < first[s + 1]:
                past += 1
            for p in range(top, past, BLOCK):
                tall, wide, a = end - p, min(BLOCK, past - p), block[d] + p - start[d]
                is_small = depth == 1 or tall * wide * depth < SMALL
                if not is_small:
                    if must_stop(S, 0):
                        return first[s]
                    fill(W, 0, tall * wide, 0.0)
                    add_product(W, 0, tall, L, a, height, L, a, height, 1, tall, wide, depth, 1.0)
                for j in range(wide):
                    column = block[s] + (rows[p + j] - first[s]) * m
                    if is_small:
                        for h in range(depth):
                            weight = L[a + h * height + j]
                            for i in range(j, tall):
                                L[column + I[place + rows[p + i]]] -= weight * L[a + h * height + i]
                    else:
                        for i in range(j, tall):
                            L[column + I[place + rows[p + i]]] -= W[j * tall + i]
            waiting = I[following + d]
            if past < end:
                I[reached + d] = past
                I[following + d] = I[head + owner[rows[past]]]
                I[head + owner[rows[past]]] = d
            d = waiting
        failed = _factor_block(L, block[s], m, width, S)
        if failed >= 0:
            return first[s] + failed
        if m > width:
            target = owner[rows[start[s] + width]]
            I[reached + s] = start[s] + width
            I[following + s] = I[head + target]
            I[head + target] = s
    return -1


@routine(inline=True)
def _find(rows: Ints, low: int, high: int, row: int) -> int:
    """Where `row` is in the ascending `rows[low:high]`. Most often it is the first."""
    if rows[low] == row:
        return low
    while high - low > 1:
        middle = (low + high) // 2
        if rows[middle] <= row:
            low = middle
        else:
            high = middle
    return low


@routine(inline=True)
def _invert_panel(L: Reals, Z: Reals, l: int, m: int, begin: int, end: int, W: Reals) -> None:
    """The columns from `begin` to `end` of a supernode's inverse, which W holds in full beyond them."""
    beyond, is_wide = m - end, (end - begin) * (m - end) >= SMALL
    for j in range(begin, end):
        fill(W, j * m + j + 1, m - j - 1, 0.0)
    if is_wide:
        panel = begin * m + end
        add_product(W, panel, m, W, end * m + end, m, L, l + panel, 1, m, beyond, end - begin, beyond, 1.0)
    for j in range(end - 1, begin - 1, -1):
        diagonal, w, below = l + j * m + j, j * m + j, m - j - 1
        scale, inner = 1.0 / L[diagonal], end - j - 1 if is_wide else below
        add_columns(W, w + 1, W, w + m + 1, m, L, diagonal + 1, 1, below, inner, 1.0)
        if is_wide:
            for i in range(j + 1, end):
                W[j * m + i] += dot(W, i * m + end, L, l + j * m + end, beyond)
        for i in simd(below):
            W[w + 1 + i] *= -scale
        W[w] = scale * (scale - dot(W, w + 1, L, diagonal + 1, below))
        for i in range(below + 1):
            Z[diagonal + i] = W[w + i]
            W[w + i * m] = W[w + i]


@routine
def invert_selected(
    count: int, first: Ints, start: Ints, rows: Ints, block: Ints, owner: Ints,
    L: Reals, Z: Reals, W: Reals, place: Ints, S: Ints,
) -> None:
    """Takahashi's recursion. Z is laid out as L; W is a square, and `place` a column, of the tallest supernode."""
    for s in range(count - 1, -1, -1):
        m, width, own = start[s + 1] - start[s], first[s + 1] - first[s], start[s]
        source = -1
        for j in range(width, m):
            t = owner[rows[own + j]]
            if t != source:
                source, at = t, start[t]
                for i in range(j, m):
                    at = _find(rows, at, start[t + 1], rows[own + i])
                    place[i] = at - start[t]
                    at += 1
            column = block[t] + (rows[own + j] - first[t]) * (start[t + 1] - start[t])
            for i in range(j, m):
                W[j * m + i] = Z[column + place[i]]
                W[i * m + j] = Z[column + place[i]]
        for end in range(width, 0, -BLOCK):
            if must_stop(S, 0):
                return
            _invert_panel(L, Z, block[s], m, max(end - BLOCK, 0), end, W)
# fmt: on
