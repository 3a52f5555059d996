"""Where to cut a long function, since LLVM takes time quadratic in its length and in the values that it keeps."""

import ast
from collections.abc import Iterator, Sequence

from stanlite_runtime.jit.locals import is_innermost, statements_in
from stanlite_runtime.jit.values import LLVM_TYPES, Kind

PIECE_LINES = 150
_WIDEST = 64  # Bytes of a vector.


class Frame:
    """Stack memory for the locals that pass between a function and its pieces. It starts as zeros."""

    PARAMETER = "%frame"

    def __init__(self) -> None:
        self.addresses: dict[str, str] = {}
        self.size = 0

    def address(self, name: str, kind: Kind) -> str:
        """An instruction that gives it."""
        if name not in self.addresses:
            width = _WIDEST if LLVM_TYPES[kind].startswith("<") else 8
            offset = -(-self.size // width) * width
            self.addresses[name] = f"getelementptr inbounds i8, ptr {self.PARAMETER}, i64 {offset}"
            self.size = offset + width
        return self.addresses[name]

    def allocation(self, declarations: dict[str, None]) -> list[str]:
        declarations["declare void @llvm.memset.p0.i64(ptr, i8, i64, i1)"] = None
        return [
            f"{self.PARAMETER} = alloca [{self.size} x i8], align {_WIDEST}",
            f"call void @llvm.memset.p0.i64(ptr {self.PARAMETER}, i8 0, i64 {self.size}, i1 false)",
        ]

    def parameter(self) -> str:
        """All that is said of it lets LLVM move its loads out of loops."""
        size = max(self.size, 1)
        return f"ptr noalias nocapture align {_WIDEST} dereferenceable({size}) {self.PARAMETER}"


def line_count(statements: Sequence[ast.stmt]) -> int:
    return sum(1 for _ in statements_in(statements))


def is_long(definition: ast.FunctionDef) -> bool:
    return line_count(definition.body) > 2 * PIECE_LINES


def runs_of(block: list[ast.stmt]) -> Iterator[tuple[list[ast.stmt], bool]]:
    """The block in runs of statements, each with whether it should become a function of its own."""
    run: list[ast.stmt] = []
    length = 0
    for statement in block:
        lines = line_count([statement])
        is_whole = isinstance(statement, ast.For | ast.While) and is_innermost(statement)  # It is never cut.
        movable = (lines <= PIECE_LINES or is_whole) and not _leaves_loop(statement)
        if run and (not movable or length + lines > PIECE_LINES):
            yield run, _worth_a_call(run)
            run, length = [], 0
        if movable:
            run.append(statement)
            length += lines
        else:
            yield [statement], False
    yield run, _worth_a_call(run)


def _worth_a_call(run: list[ast.stmt]) -> bool:
    return line_count(run) > PIECE_LINES // 4


def _leaves_loop(statement: ast.stmt) -> bool:
    if isinstance(statement, ast.If):
        return any(map(_leaves_loop, statement.body + statement.orelse))
    return isinstance(statement, ast.Break | ast.Continue)
