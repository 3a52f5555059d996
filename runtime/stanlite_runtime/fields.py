"""A latent field's integral about a normal stand-in, at many points side by side in `lanes`.

Each array has a part for each of `problems`. X has a run of lanes for each variable.
"""

from stanlite_runtime.elementary import exp, log
from stanlite_runtime.primitives import INF, call_kernel, reals_at, simd
from stanlite_runtime.sparse.stacks import row_of
from stanlite_runtime.subset import Ints, Reals, routine

HEADER = 3  # Of what a site's kernel is told: the first site, and the numbers of sites and of lanes.


# fmt: off
@routine(inline=True)
def _move_predictor(
    low: int, high: int, places: Ints, A: Reals, a: int, X: Reals, x: int, lanes: int, shift: float, centre: float,
    D: Reals, E: Reals, at: int,
) -> None:
    """A predictor's distance D from the centre of its expansion, and its value E."""
    if high - low == 1:
        slope, source = A[a + low], x + places[low] * lanes
        for k in simd(lanes):
            D[at + k] = shift + slope * X[source + k]
            E[at + k] = centre + D[at + k]
        return
    for k in simd(lanes):
        D[at + k] = shift
    for e in range(low, high):
        slope, source = A[a + e], x + places[e] * lanes
        for k in simd(lanes):
            D[at + k] += slope * X[source + k]
    for k in simd(lanes):
        E[at + k] = centre + D[at + k]


@routine
def add_remainders(
    kernel: int, context: int, problems: int, sites: int, m: int, low: int, high: int, chunk: int, lanes: int,
    pointers: Ints, places: Ints, A: Reals, a_step: int, X: Reals, size: int,
    centres: Reals, shifts: Reals, values: Reals, slopes: Reals, weights: Reals,
    coefficients: Reals, c: int, shared: Reals, s: int, owners: Ints, sums: Reals, blocks: int,
    D: Reals, E: Reals, V: Reals, told: Reals,
) -> None:
    """Adds to each site's owner what its log density exceeds its quadratic stand-in by, from site `low` to `high`.

    A site has m predictors, which are `centres` + `shifts` + A X. The stand-in has these `values` and `slopes` at
    the centres, and minus its curvatures are the `weights`. D, E and V have room for a `chunk` of sites.
    """
    for b in range(problems):
        for j in range(s):
            told[HEADER + j] = shared[b * s + j]
        for part in range((high - low + chunk - 1) // chunk):
            begin = low + part * chunk
            count = min(chunk, high - begin)
            for i in range(count):
                for p in range(m):
                    row = p * sites + begin + i
                    _move_predictor(
                        pointers[row], pointers[row + 1], places, A, b * a_step, X, b * size * lanes, lanes,
                        shifts[b * m * sites + row], centres[b * m * sites + row], D, E, (i * m + p) * lanes,
                    )
            told[0], told[1], told[2] = float(begin), float(count), float(lanes)
            call_kernel(kernel, context, E, told, reals_at(row_of(coefficients, b, c * sites)), V)
            for i in range(count):
                site, out = begin + i, (b * blocks + owners[begin + i]) * lanes
                pair = b * (m * (m + 1) // 2) * sites + site
                for p in range(m):
                    d, slope = (i * m + p) * lanes, slopes[(b * m + p) * sites + site]
                    for q in range(p):
                        weight, other = weights[pair], (i * m + q) * lanes
                        for k in simd(lanes):
                            sums[out + k] += weight * D[d + k] * D[other + k]
                        pair += sites
                    half, value = 0.5 * weights[pair], values[b * sites + site]
                    if p == 0:
                        for k in simd(lanes):
                            sums[out + k] += V[i * lanes + k] - value + D[d + k] * (half * D[d + k] - slope)
                    else:
                        for k in simd(lanes):
                            sums[out + k] += D[d + k] * (half * D[d + k] - slope)
                    pair += sites


@routine
def place_nodes(
    problems: int, blocks: int, dim: int, lanes: int, starts: Ints, bend: float, grid: Reals, shifts: Reals,
    X: Reals, log_weights: Reals, J: Reals,
) -> None:
    """A shifted grid in t for each block, as standard normal values z = `bend` sinh(t / `bend`).

    `grid` and `shifts` hold exp(t / `bend`). The log weights are those of exp(-z'z / 2) dz, apart from the grid's
    step. A block with fewer than `dim` variables takes the first coordinates. J has room for the lanes.
    """
    for b in range(problems):
        for g in range(blocks):
            out = (b * blocks + g) * lanes
            for k in simd(lanes):
                log_weights[out + k] = 0.0
                J[k] = 1.0
            for j in range(dim):
                shift, is_own = shifts[(b * blocks + g) * dim + j], starts[g] + j < starts[g + 1]
                x = (b * starts[blocks] + starts[g] + j) * lanes
                for k in simd(lanes):
                    up = grid[j * lanes + k] * shift
                    z = 0.5 * bend * (up - 1.0 / up)
                    log_weights[out + k] -= 0.5 * z * z
                    J[k] *= up - z / bend
                    J[lanes + k] = z
                if is_own:
                    for k in simd(lanes):
                        X[x + k] = J[lanes + k]
            for k in simd(lanes):
                log_weights[out + k] += log(J[k])


@routine
def add_up_blocks(problems: int, blocks: int, lanes: int, inner: int, logs: Reals, totals: Reals, edges: Reals) -> None:
    """The sum over blocks of the log of the sum of exp(`logs`), and of the share of the lanes from `inner` on.

    NaN counts as minus infinity.
    """
    for b in range(problems):
        totals[b], edges[b] = 0.0, 0.0
        for g in range(blocks):
            at, top = (b * blocks + g) * lanes, -INF
            for k in range(lanes):
                top = logs[at + k] if logs[at + k] > top else top
            whole, outer = 0.0, 0.0
            for k in simd(lanes):
                weight = exp(logs[at + k] - top) if logs[at + k] > -INF else 0.0
                whole += weight
                outer += weight if k >= inner else 0.0
            totals[b] += top + log(whole)
            edges[b] += outer / whole
# fmt: on
