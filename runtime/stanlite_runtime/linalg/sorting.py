"""A stable sort."""

from stanlite_runtime.subset import Ints, Reals, routine


@routine
def ascending_order_forward(R: Reals, I: Ints, x: int, n: int, order: int, merged: int) -> int:
    """The positions, from 1, of the elements in rising order, by merging runs of doubling width."""
    for i in range(n):
        I[order + i] = i + 1
    width = 1
    while width < n:
        start = 0
        while start < n:
            middle, end = min(start + width, n), min(start + 2 * width, n)
            left, right = start, middle
            for i in range(start, end):
                if left == middle or (
                    right < end and R[x + I[order + right] - 1] < R[x + I[order + left] - 1]
                ):
                    R[merged + i] = float(I[order + right])
                    right += 1
                else:
                    R[merged + i] = float(I[order + left])
                    left += 1
            start = end
        for i in range(n):
            I[order + i] = int(R[merged + i])
        width *= 2
    return 0
