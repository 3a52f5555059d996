"""The discrete Fourier transform of each row of a complex matrix, in n log n time for any length.

A complex matrix is its real part and then its imaginary part. Lengths with small factors take Stockham's
passes; others become a convolution whose length is a power of two (Bluestein, 1970).
"""

import math

from stanlite_runtime.linalg.kernels import add_scaled, copy, fill
from stanlite_runtime.primitives import cos, simd, sin
from stanlite_runtime.subset import Ints, Reals, routine

PI = math.pi
LARGEST_FACTOR = 31


@routine
def _set_roots(R: Reals, roots: int, n: int) -> None:
    """The powers of exp(-2 π i / n), exact on the axes."""
    for k in range(n):
        if 2 * k > n:
            x, y = R[roots + n - k], -R[roots + 2 * n - k]
        elif n % 4 == 0 and 4 * k >= n:
            x, y = R[roots + n + k - n // 4], -R[roots + k - n // 4]
        elif 2 * k == n:
            x, y = -1.0, 0.0
        else:
            x, y = cos(2.0 * PI * k / n), -sin(2.0 * PI * k / n)
        R[roots + k] = x
        R[roots + n + k] = y


@routine(inline=True)
def _turn(R: Reals, x: int, apart: int, count: int, c: float, s: float) -> None:
    """Multiply `count` numbers by c + i s."""
    for i in range(x, x + count):
        re, im = R[i], R[i + apart]
        R[i] = c * re - s * im
        R[i + apart] = s * re + c * im


@routine
def _passes(R: Reals, start: int, m: int, n: int, roots: int) -> None:
    """In place, with as much spare memory after the matrix."""
    size, x, y, left, run, factor = m * n, start, start + 2 * m * n, n, m, 2
    while left > 1:
        while left % factor != 0:
            factor += 1
        stride, unit, left = n // left, n // factor, left // factor
        for p in range(left):
            source, target, gap = x + run * p, y + run * factor * p, run * left
            if factor == 2:
                c, s = R[roots + p * stride], R[roots + n + p * stride]
                for i in simd(run):
                    a, b, d, e = (
                        R[source + i],
                        R[source + size + i],
                        R[source + gap + i],
                        R[source + size + gap + i],
                    )
                    R[target + i] = a + d
                    R[target + size + i] = b + e
                    R[target + run + i] = c * (a - d) - s * (b - e)
                    R[target + size + run + i] = s * (a - d) + c * (b - e)
                continue
            for j in range(factor):
                angle, out = p * j * stride, target + run * j
                for k in range(factor):
                    c, s, at = R[roots + angle], R[roots + n + angle], source + k * gap
                    for i in simd(run):
                        a, b = R[at + i], R[at + size + i]
                        R[out + i] = (R[out + i] if k > 0 else 0.0) + c * a - s * b
                        R[out + size + i] = (R[out + size + i] if k > 0 else 0.0) + s * a + c * b
                    angle += j * unit
                    angle -= n if angle >= n else 0
        x, y, run = y, x, run * factor
    if x != start:
        copy(R, start, R, x, 2 * size)


@routine
def _padded_length(n: int) -> int:
    """The length of the convolution, or 0 if none is needed."""
    rest = n
    for factor in range(2, LARGEST_FACTOR + 1):
        while rest > 1 and rest % factor == 0:
            rest //= factor
    length = 1
    while length < 2 * n - 1:
        length *= 2
    return length if rest > 1 else 0


@routine
def _prepare(R: Reals, tables: int, n: int) -> None:
    """The roots and, for a convolution, the chirp and its filter: 26 n reals at most."""
    length = _padded_length(n)
    _set_roots(R, tables, length if length > 0 else n)
    if length > 0:
        chirp, kernel = tables + 2 * length, tables + 2 * length + 2 * n
        fill(R, kernel, 2 * length, 0.0)
        for k in range(n):
            angle, mirror = PI * (k * k % (2 * n)) / n, (length - k) % length
            c, s = cos(angle), sin(angle)
            R[chirp + k] = c
            R[chirp + n + k] = -s
            R[kernel + k] = c / length
            R[kernel + mirror] = c / length
            R[kernel + length + k] = s / length
            R[kernel + length + mirror] = s / length
        _passes(R, kernel, 1, length, tables)


@routine
def _transform(R: Reals, X: Reals, re: int, im: int, m: int, n: int, tables: int) -> int:
    """Leaves the real part 26 n after `tables`, and returns how far beyond that the imaginary part is."""
    length, x = _padded_length(n), tables + 26 * n
    size = m * max(length, n)
    fill(R, x, 2 * m * length, 0.0)
    copy(R, x, X, re, m * n)
    copy(R, x + size, X, im, m * n)
    if length == 0:
        _passes(R, x, m, n, tables)
        return size
    chirp, kernel = tables + 2 * length, tables + 2 * length + 2 * n
    for k in range(n):
        _turn(R, x + k * m, size, m, R[chirp + k], R[chirp + n + k])
    _passes(R, x, m, length, tables)
    for k in range(length):
        _turn(R, x + k * m, size, m, R[kernel + k], R[kernel + length + k])
    _passes(R, x, m, length, tables)
    for k in range(n):  # A second transform undoes the first, but reverses the order.
        mirror = (length - k) % length
        for i in range(m):
            R[x + k * m + i] = R[x + mirror * m + i]
            R[x + size + k * m + i] = R[x + size + mirror * m + i]
        _turn(R, x + k * m, size, m, R[chirp + k], R[chirp + n + k])
    return size


@routine
def fourier_forward(
    R: Reals, I: Ints, re: int, m: int, n: int, im: int, _m: int, _n: int, y: int, work: int
) -> int:
    _prepare(R, work, n)
    apart = _transform(R, R, re, im, m, n, work)
    copy(R, y, R, work + 26 * n, m * n)
    copy(R, y + m * n, R, work + 26 * n + apart, m * n)
    return 0


@routine
def fourier_reverse(
    R: Reals,
    I: Ints,
    G: Reals,
    re: int,
    m: int,
    n: int,
    im: int,
    _m: int,
    _n: int,
    y: int,
    work: int,
    active: int,
) -> None:
    """Exchanging the real and imaginary parts, before and after, gives the conjugate transform."""
    apart = _transform(R, G, y + m * n, y, m, n, work)
    if active & 1 != 0:
        add_scaled(G, re, R, work + 26 * n + apart, m * n, 1.0)
    if active & 2 != 0:
        add_scaled(G, im, R, work + 26 * n, m * n, 1.0)
