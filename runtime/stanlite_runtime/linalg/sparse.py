"""Products with a matrix in compressed rows, whose indexes have been checked. They count from 1."""

from stanlite_runtime.subset import Ints, Reals, routine


# fmt: off
@routine
def product_forward(
    R: Reals, I: Ints, w: int, _w: int, columns: int, _c: int, starts: int, count: int, x: int, _x: int,
    y: int, scratch: int,
) -> int:
    for row in range(count - 1):
        total = 0.0
        for i in range(I[starts + row] - 1, I[starts + row + 1] - 1):
            total += R[w + i] * R[x + I[columns + i] - 1]
        R[y + row] = total
    return 0


@routine
def product_reverse(
    R: Reals, I: Ints, G: Reals, w: int, _w: int, columns: int, _c: int, starts: int, count: int,
    x: int, _x: int, y: int, scratch: int, active: int,
) -> None:
    for row in range(count - 1):
        first, last, weight = I[starts + row] - 1, I[starts + row + 1] - 1, G[y + row]
        if active & 1 != 0 and weight != 0.0:  # A row that is not used may be NaN.
            for i in range(first, last):
                G[w + i] += weight * R[x + I[columns + i] - 1]
        if active & 8 != 0 and weight != 0.0:
            for i in range(first, last):
                G[x + I[columns + i] - 1] += weight * R[w + i]
# fmt: on
