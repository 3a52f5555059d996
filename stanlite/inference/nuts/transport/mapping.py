"""A transport laid out for `stanlite_runtime.transport`, and the calls into that."""

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from stanlite.inference.nuts.transport.elimination import eliminate, pairs_within
from stanlite.numerics.linear_forms import OFFSET, Indexes, LinearForms
from stanlite.numerics.scalar_programs import Scalar, ScalarProgram
from stanlite.protocols import FloatArray, Kernel
from stanlite_runtime import transport as native
from stanlite_runtime.jit.native import compile_routine, routine_module

_WIDEST_GAP = 12  # Of zeros in a run, which then costs less than two.


class Variables(NamedTuple):
    """The variables x that a transport moves. Variable k takes the place of the coordinate `positions[k]`.

    It is that coordinate itself, unless `links` has a row k, which then gives the coordinate. Such a row reads no
    later variable, and its own in just one entry. `sums` has a row for each vector that is then rotated, as
    `native.SUMS` says.
    """

    positions: Indexes
    links: LinearForms
    sums: Indexes


class Transport:
    """x = m(θ) + L(θ)⁻ᵀ z, where L L' = Q and Q m = r, and the other coordinates θ stay as they are.

    `equations` is Q x - r, with only the lower triangle of Q. Its factors, and those of the `variables`, are steps of
    `program`. Where the factor must leave entries out, the variables that they join are taken to be at `centre`.
    """

    def __init__(
        self,
        dim: int,
        program: ScalarProgram,
        variables: Variables,
        equations: LinearForms,
        centre: FloatArray,
    ) -> None:
        n, links = len(variables.positions), variables.links
        self.positions = variables.positions
        is_below = (equations.columns != OFFSET) & (equations.columns != equations.rows)
        levels, rows, columns, is_complete = eliminate(
            n, equations.rows[is_below], equations.columns[is_below]
        )
        if is_complete:
            centre = np.zeros(n)
        else:
            equations = _about(equations, centre)

        # Slots with the same factors stand together, so that their runs are long.
        is_pivot = (equations.columns == OFFSET) | (equations.columns == equations.rows)
        order = np.lexsort((_signatures(equations.rows[is_pivot], equations.factors[is_pivot], n), levels))
        place, levels = np.append(np.argsort(order), n), levels[order]  # The last place is the offset's.
        rows, columns, below = place[rows], place[columns], equations.where(~is_pivot)
        at = _entries_at(rows, columns, place[below.rows], place[below.columns])
        below, at = below.where(at >= 0), at[at >= 0]
        # Entries that follow each other are of different columns, so that none waits for the last one's result.
        turns = np.bincount(pairs_within(columns)[0], minlength=len(rows))
        by_level = np.lexsort((columns, _signatures(at, below.factors, len(rows)), turns, levels[columns]))
        rows, columns, at = rows[by_level], columns[by_level], np.argsort(by_level)[at]
        first, second = pairs_within(columns)
        changed = _entries_at(rows, columns, rows[first], rows[second])
        updates = np.column_stack([2 * n + changed, first, second])[changed >= 0]
        updates = updates[np.argsort(updates[:, 1], kind="stable")]

        # In the order of rows, with each one's offset first and its own variable last.
        keys, of_link = np.unique(links.rows * (n + 1) + links.columns + 1, return_inverse=True)
        link_rows, link_columns = keys // (n + 1), keys % (n + 1) - 1
        ranks = np.argsort(np.argsort(_signatures(of_link, links.factors, len(keys)), kind="stable"))
        link_slots = 2 * n + len(rows) + ranks

        own = equations.where(is_pivot)
        is_shift, log_scale = own.columns == OFFSET, _log_scale(program, links)
        runs, coefficients = _runs(
            np.concatenate([place[own.rows] + n * is_shift, 2 * n + at, link_slots[of_link]]),
            np.concatenate([own.factors, below.factors, links.factors]),
            np.concatenate([np.where(is_shift, -own.slopes, own.slopes), below.slopes, links.slopes]),
        )
        steps, places = program.cut_to(np.append(runs[:, 0], log_scale))
        runs[:, 0] = places[:-1]
        edges = np.arange(levels[-1] + 2)
        starts = [
            np.searchsorted(levels[each], edges) for each in (slice(None), columns, columns[updates[:, 1]])
        ]
        slots = 2 * n + len(rows) + len(keys)
        self._counts = {
            native.DIM: dim,
            native.SIZE: n,
            native.STEP_COUNT: len(steps),
            native.RUN_COUNT: len(runs),
            native.SLOT_COUNT: slots,
            native.LEVEL_COUNT: len(edges) - 1,
            native.LINK_COUNT: len(keys),
            native.SUM_COUNT: len(variables.sums),
            native.LOG_SCALE: places[-1],
        }
        ints = {
            native.STEPS: [step[:3] for step in steps],
            native.RUNS: runs,
            native.LEVELS: np.column_stack(starts),
            native.ROWS: rows,
            native.COLUMNS: columns,
            native.UPDATES: updates,
            native.LINKS: np.column_stack([variables.positions[link_rows], place[link_columns], link_slots]),
            native.SUMS: variables.sums,
            native.POSITIONS: variables.positions[order],
        }
        reals = {
            native.CONSTANTS: [step.number for step in steps],
            native.COEFFICIENTS: coefficients,
            native.CENTRE: np.append(centre[order], 1.0),
            native.IS_PLAIN: ~np.isin(order, link_rows),
        }
        self._arrays: dict[int, Any] = {
            slot: np.ascontiguousarray(each, np.int64) for slot, each in ints.items()
        }
        self._arrays |= {slot: np.ascontiguousarray(each, np.float64) for slot, each in reals.items()}
        self._spaces = {native.FEATURES: 4 * len(steps), native.POINT: dim}
        self._spaces |= dict.fromkeys((native.SLOTS, native.SLOT_ADJOINTS), slots)
        self._spaces |= dict.fromkeys((native.FACTOR, native.FACTOR_ADJOINTS), len(rows))
        by_pivot = native.INVERSES, native.ROOTS, native.NORMALS, native.FIELD, native.FIELD_ADJOINTS
        self._spaces |= dict.fromkeys(by_pivot, n + 1)
        #: What it adds to a gradient, in the units of `ModelDensity.gradient_work`.
        self.work = (
            5.0 * (n + len(steps))
            + 8 * len(rows)
            + 3 * (len(updates) + len(keys))
            + 12 * len(runs)
            + len(coefficients) / 3
        )

    def around(self, kernel: Kernel) -> Kernel:
        """A kernel in (θ, z) that calls this one of the model."""
        return _Memory(
            self._counts | {native.KERNEL: kernel.address, native.CONTEXT: kernel.context},
            self._arrays,
            self._spaces,
        )

    def forward(self, points: FloatArray) -> tuple[FloatArray, FloatArray]:
        """The model's point for each row of (θ, z), and the log Jacobian there."""
        return self._mapped(points, 0)

    def pulled_back(
        self, points: FloatArray, gradients: FloatArray
    ) -> tuple[FloatArray, FloatArray, FloatArray]:
        """For rows of the model's points and gradients: (θ, z), the gradient in those, and the log Jacobian."""
        gradients = np.array(gradients, np.float64, order="C")
        found, log_jacobians = self._mapped(points, gradients.ctypes.data)
        return found, gradients, log_jacobians

    def _mapped(self, points: FloatArray, gradients: int) -> tuple[FloatArray, FloatArray]:
        points, memory = np.ascontiguousarray(points), _Memory(self._counts, self._arrays, self._spaces)
        found, log_jacobians = np.empty_like(points), np.empty(len(points))
        _compiled()[1](
            memory.context, len(points), points.ctypes.data, found.ctypes.data, gradients, log_jacobians
        )
        return found, log_jacobians


class _Memory:
    """The header and the work space of one thread's calls. It is a `Kernel` if the `counts` name one to call."""

    def __init__(self, counts: dict[int, Any], arrays: dict[int, Any], spaces: dict[int, int]) -> None:
        self._arrays = arrays | {slot: np.zeros(size) for slot, size in spaces.items()}
        header = counts | {slot: array.ctypes.data for slot, array in self._arrays.items()}
        self._header = np.array([header.get(slot, 0) for slot in range(native.HEADER)], np.int64)
        self.address, self.context = _compiled()[0], self._header.ctypes.data


@cache
def _compiled() -> tuple[int, Callable[..., None]]:
    return routine_module(native.kernel).address("kernel"), compile_routine(native.map_rows)


def _about(equations: LinearForms, centre: FloatArray) -> LinearForms:
    """The equations for x less `centre`."""
    _, rows, columns, factors, slopes = equations.where(equations.columns != OFFSET)
    mirrored = rows != columns
    return LinearForms(
        equations.size,
        np.concatenate([equations.rows, rows, columns[mirrored]]),
        np.append(equations.columns, np.full(len(rows) + mirrored.sum(), OFFSET)),
        np.concatenate([equations.factors, factors, factors[mirrored]]),
        np.concatenate([equations.slopes, slopes * centre[columns], (slopes * centre[rows])[mirrored]]),
    )


def _signatures(slots: Indexes, factors: Indexes, count: int) -> FloatArray:
    """A number for each slot, which is the same for those with the same factors."""
    return np.bincount(slots, factors * factors * 40_503 % 1_000_003 + 1, count).astype(float)


def _entries_at(rows: Indexes, columns: Indexes, first: Indexes, second: Indexes) -> Indexes:
    """Which of the entries below the diagonal joins each pair, or -1."""
    keys = np.append(rows << 32 | columns, np.iinfo(np.int64).max)
    wanted, order = np.maximum(first, second) << 32 | np.minimum(first, second), np.argsort(keys)
    found = order[np.searchsorted(keys[order], wanted)]
    return np.where(keys[found] == wanted, found, -1)


def _log_scale(program: ScalarProgram, links: LinearForms) -> int:
    """The step for the log determinant of the links."""
    own = links.where(links.rows == links.columns)
    total = program.constant(np.log(np.abs(own.slopes)).sum())
    for factor, count in zip(*np.unique(own.factors, return_counts=True), strict=True):
        total += float(count) * Scalar(program, int(factor)).log_abs()
    return total.step


def _runs(slots: Indexes, factors: Indexes, slopes: FloatArray) -> tuple[Indexes, FloatArray]:
    """As `native.RUNS` and `native.COEFFICIENTS`."""
    keys, inverse = np.unique(factors << 32 | slots, return_inverse=True)
    begins = np.diff(keys, prepend=-(2**32)) > _WIDEST_GAP
    first, last, run = keys[begins], keys[np.roll(begins, -1)], np.cumsum(begins) - 1
    lengths = last - first + 1
    starts = np.cumsum(lengths) - lengths
    coefficients = np.bincount((starts[run] + keys - first[run])[inverse], slopes, lengths.sum())
    return np.column_stack([first >> 32, first & 0xFFFFFFFF, starts, lengths]), coefficients.astype(float)
