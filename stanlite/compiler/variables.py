"""A program's variables at many points. As in Stan, a block that fails costs only itself and what follows."""

from collections.abc import Callable
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from stanlite.compiler import blocks
from stanlite.compiler.execution import Loaded, generator_bits
from stanlite.compiler.marshal import unpack
from stanlite.errors import StanliteError, warn
from stanlite.protocols import FloatArray, Status
from stanlite.syntax import ast
from stanlite_runtime.context import gather_outputs
from stanlite_runtime.stopping import interruptibly

# The code of `blocks.variables`, by its `declared` and `run`.
Writer = Callable[[int, int], Loaded]

_BLOCK_NAMES = ("transformed parameters", "generated quantities")


class _Rows(NamedTuple):
    packed: FloatArray  # A row for each point that did not fail.
    statuses: NDArray[np.int64]
    error: StanliteError | None  # Of the first fatal point or, if there is none, the first rejected one.


def variables_at(
    program: ast.Program,
    writer: Writer,
    dim: int,
    points: FloatArray,
    derived: bool,
    seed: int,
    report: Callable[[str], None] | None,
) -> dict[str, Any]:
    """As `Density.variables`."""
    derived_blocks = blocks.derived_blocks(program)
    count = len(derived_blocks) if derived and any(derived_blocks) else 0
    given = len(points)
    points = np.ascontiguousarray(points, np.float64) if given else np.zeros((1, dim))
    # The first is that of the transformed data. The parameters alone draw nothing.
    states = generator_bits(seed, len(points) + 1)[1:] if count else np.zeros((len(points), 4), np.int64)
    packed, blocks_run, errors = None, np.zeros(len(points), int), []
    pending = np.arange(len(points))
    for run in range(count, -1, -1):
        rows = _rows_at(partial(writer, count, run), points[pending], states[pending])
        done, pending = pending[rows.statuses == Status.OK], pending[rows.statuses != Status.OK]
        if done.size == len(points):
            packed = rows.packed
        elif done.size:
            packed = np.empty((len(points), rows.packed.shape[1])) if packed is None else packed
            packed[done] = rows.packed
        blocks_run[done] = run
        if rows.error is None:
            break
        if not run or (report is None and (packed is None or Status.FATAL in rows.statuses)):
            raise rows.error
        errors.append(rows.error)

    assert packed is not None
    declared = [(stmt, 0) for stmt in program.parameters]
    for number, block in enumerate(derived_blocks[:count], 1):
        declared += [(stmt, number) for stmt in blocks.declarations(block)]
    values = unpack(packed, [stmt.declared.unsized for stmt, _ in declared])
    if errors:
        (report or warn)(_notice(program, blocks_run, errors[0]))
    return {
        stmt.name: _kept(value, blocks_run < number, given)
        for (stmt, number), value in zip(declared, values, strict=True)
    }


def _rows_at(load: Callable[[], Loaded], points: FloatArray, states: NDArray[np.int64]) -> _Rows:
    try:
        return interruptibly(partial(_run_rows, load(), points, states))
    except StanliteError as error:  # A check on data alone, or a limit.
        return _Rows(np.empty((0, 0)), np.full(len(points), Status.FATAL), error)


def _run_rows(loaded: Loaded, points: FloatArray, states: NDArray[np.int64]) -> _Rows:
    workspace, statuses = loaded.workspace(), np.empty(len(points), np.int64)
    packed = np.empty((len(points), 0))
    if loaded.executable.is_kernel:
        gather, done = partial(_gatherer(), loaded.executable.module.address("kernel"), workspace.context), 0
        while (
            done := gather(
                done, len(points), points.ctypes.data, packed, packed.shape[1], statuses, np.zeros(4)
            )
        ) < len(points):
            packed = np.empty((len(points), workspace.outputs().size))
    else:
        for row, point in enumerate(points):
            statuses[row] = loaded.attempt(workspace, point, states[row]).status
            if statuses[row] == Status.OK:
                packed = packed if packed.size else np.empty((len(points), workspace.outputs().size))
                packed[row] = workspace.outputs()
    if not statuses[worst := statuses.argmax()]:
        return _Rows(packed, statuses, None)
    return _Rows(packed[statuses == Status.OK], statuses, loaded.failure_at(points[worst], states[worst]))


@cache
def _gatherer() -> Callable[..., int]:
    from stanlite_runtime.jit.native import compile_routine

    return compile_routine(gather_outputs)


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
