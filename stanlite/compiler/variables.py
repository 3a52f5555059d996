"""A program's variables at many points. As in Stan, a block that fails costs only itself and what follows."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from stanlite.compiler import blocks
from stanlite.compiler.callers import Bits, Caller, Piece
from stanlite.compiler.marshal import Row, unpack, unpacker
from stanlite.errors import StanliteError, warn
from stanlite.protocols import FloatArray, Status
from stanlite.syntax import ast

# The code of `blocks.variables`, by its `declared` and `run`.
Writer = Callable[[int, int], Caller]

_BLOCK_NAMES = ("transformed parameters", "generated quantities")


class _Rows(NamedTuple):
    packed: FloatArray  # A row for each point that did not fail.
    statuses: NDArray[np.int64]
    error: StanliteError | None  # Of the first fatal point or, if there is none, the first rejected one.
    is_of_a_point: bool = True


def _declared(program: ast.Program, count: int) -> list[tuple[ast.Declare, int]]:
    """The variables, each with the number of its block."""
    numbered = enumerate((program.parameters, *blocks.derived_blocks(program)[:count]))
    return [(stmt, number) for number, block in numbered for stmt in blocks.declarations(block)]


def writer_of(program: ast.Program, piece: Piece, dim: int, count: int) -> Caller:
    """It takes one point, and gives by name the parameters and the variables of `count` derived blocks."""
    declared = _declared(program, count)
    names, unpack_row = (
        [stmt.name for stmt, _ in declared],
        unpacker([stmt.declared.unsized for stmt, _ in declared]),
    )
    return Caller(piece, Row.bare(dim), lambda packed, _: dict(zip(names, unpack_row(packed))))  # noqa: B905


def variables_at(
    program: ast.Program,
    writer: Writer,
    dim: int,
    points: FloatArray,
    count: int,
    states: Bits | None,
    report: Callable[[str], None] | None,
    name: str | None = None,
) -> dict[str, Any]:
    """As `Density.variables`, with `count` derived blocks, and the generator's state for each point if they draw.

    If the points have a `name`, an error says which of them failed.
    """
    given = len(points)
    points = np.ascontiguousarray(points, np.float64) if given else np.zeros((1, dim))
    packed, blocks_run, errors = None, np.zeros(len(points), int), []
    pending = np.arange(len(points))
    for run in range(count, -1, -1):
        chosen = pending if run < count else slice(None)
        rows = _rows_at(writer(count, run), points[chosen], None if states is None else states[chosen])
        worst = pending[rows.statuses.argmax()]
        done, pending = pending[rows.statuses == Status.OK], pending[rows.statuses != Status.OK]
        if done.size == len(points):
            packed = rows.packed
        elif done.size:
            packed = np.empty((len(points), rows.packed.shape[1])) if packed is None else packed
            packed[done] = rows.packed
        blocks_run[done] = run
        if rows.error is None:
            break
        error = rows.error.at(f"{name}[{worst}]") if name and rows.is_of_a_point else rows.error
        if not run or (report is None and (packed is None or Status.FATAL in rows.statuses)):
            raise error
        errors.append(error)

    assert packed is not None
    declared = _declared(program, count)
    values = unpack(packed, [stmt.declared.unsized for stmt, _ in declared])
    if errors:
        (report or warn)(_notice(program, blocks_run, errors[0]))
    return {
        stmt.name: _kept(value, blocks_run < number, given)
        for (stmt, number), value in zip(declared, values, strict=True)
    }


def _rows_at(writer: Caller, points: FloatArray, states: Bits | None) -> _Rows:
    try:
        packed, _, statuses = writer.each(points, states)
        if not statuses[worst := statuses.argmax()]:
            return _Rows(packed, statuses, None)
        error = writer.piece.native.failure_at(points[worst], None if states is None else states[worst])
    except StanliteError as failure:  # A check on data alone, or a limit.
        return _Rows(np.empty((0, 0)), np.full(len(points), Status.FATAL), failure, False)
    return _Rows(packed[statuses == Status.OK], statuses, error)


def _notice(program: ast.Program, blocks_run: NDArray[np.int64], error: StanliteError) -> str:
    losses = [
        f"{name} are NaN in {lost} of {len(blocks_run)} draws"
        for number, (name, block) in enumerate(zip(_BLOCK_NAMES, blocks.derived_blocks(program), strict=True))
        if block and (lost := np.count_nonzero(blocks_run <= number))
    ]
    return f"{', and '.join(losses)}. One cause: {error}"


def _kept(value: Any, lost: NDArray[np.bool_], count: int) -> Any:
    if isinstance(value, tuple):
        return tuple(_kept(member, lost, count) for member in value)
    if lost.any():
        value = value + 0.0  # Ints have no NaN.
        value[lost] = complex(np.nan, np.nan) if np.iscomplexobj(value) else np.nan
    return value[:count]
