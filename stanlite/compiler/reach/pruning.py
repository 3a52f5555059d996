"""Cuts from a program what its data cannot reach.

Each condition that is left with one side is still computed, and checked. So a fault in the survey is an error, and
never a wrong number. Those checks depend on data alone, and mostly run at load.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

from stanlite.compiler.lowering.call_graph import CallGraph
from stanlite.compiler.reach.survey import Survey
from stanlite.syntax import ast
from stanlite.syntax.types import INT, STRING
from stanlite.syntax.walk import walk

# In nodes. Other data may need another compile, which is not worth a smaller saving.
_WORTHWHILE, _CALL, _DENSITY = 100, 8, 25
_FAULT = "stanlite left this out as unreachable, which is a fault of its own: please report it"


class Pruned(NamedTuple):
    program: ast.Program
    cuts: tuple[str, ...]  # They tell it from all else that can be left of the same program.


def pruned(program: ast.Program, blocks: Sequence[str], data: Mapping[str, object]) -> Pruned | None:
    """`program` with only what its `blocks`, run in turn, may do on `data`; or None, if little would go."""
    roots = [stmt for block in blocks for stmt in getattr(program, block)]
    whole = _weight(program.functions, roots)
    if whole < _WORTHWHILE:
        return None
    cutter = _Cutter(Survey(program.functions, roots, data))
    functions = tuple(map(cutter.function, program.functions))
    kept = {block: cutter.block(getattr(program, block)) for block in blocks}
    if whole - _weight(functions, [stmt for block in kept.values() for stmt in block]) < _WORTHWHILE:
        return None
    return Pruned(replace(program, functions=functions, **kept), (*blocks, *cutter.cuts))  # type: ignore[arg-type]


def _weight(functions: Sequence[ast.Function], roots: Sequence[ast.Stmt]) -> int:
    nodes = walk(*roots, *CallGraph(functions, roots).functions)
    return sum(
        (_DENSITY if node.conditional else _CALL) if isinstance(node, ast.Call) else 1 for node in nodes
    )


def _unreachable(stmt: ast.Stmt) -> ast.Message:
    return ast.Message("fatal_error", (ast.StringLiteral(_FAULT, type=STRING),), span=stmt.span)


def _only_fails(stmt: ast.Stmt | None) -> bool:
    while isinstance(stmt, ast.Block) and len(stmt.body) == 1:
        (stmt,) = stmt.body
    return isinstance(stmt, ast.Message) and stmt.keyword != "print"


class _Cutter:
    def __init__(self, survey: Survey) -> None:
        self._survey, self._count = survey, 0
        self.cuts: list[str] = []

    def function(self, function: ast.Function) -> ast.Function:
        if function.body is None or id(function.body) not in self._survey.reached:
            return function
        self.cuts.append(f"{function.name}({', '.join(map(str, function.signature.params))})")
        return replace(function, body=replace(function.body, body=self.block(function.body.body)))

    def block(self, block: Sequence[ast.Stmt]) -> tuple[ast.Stmt, ...]:
        kept: list[ast.Stmt] = []
        for stmt in block:
            if id(stmt) not in self._survey.reached:
                self.cuts.append(f"before {self._count}")
                return (*kept,) if kept and isinstance(kept[-1], ast.Return) else (*kept, _unreachable(stmt))
            kept += self._statement(stmt)
        return tuple(kept)

    def _statement(self, stmt: ast.Stmt) -> Iterator[ast.Stmt]:
        self._count += 1
        match stmt:
            case ast.Block(body):
                kept = self.block(body)
                # A function whose one `return` is its last statement is inlined without a copy of its result.
                is_open = kept and isinstance(kept[-1], ast.Return)
                yield from kept if is_open else [replace(stmt, body=kept)]
            case ast.If(condition, then, otherwise) if len(outcomes := self._survey.outcomes[id(stmt)]) == 1:
                self.cuts.append(f"{self._count} is {min(outcomes)}")
                taken, other = (then, otherwise) if 1 in outcomes else (otherwise, then)
                wrong = ast.Unary("!", condition, type=INT, span=stmt.span) if 1 in outcomes else condition
                failure = other if other and _only_fails(other) else _unreachable(stmt)
                yield replace(stmt, condition=wrong, then=failure, otherwise=None)
                yield from self._statement(ast.Block((taken,), span=taken.span)) if taken else ()
            case ast.If(_, then, otherwise):
                yield replace(stmt, then=self._side(then), otherwise=otherwise and self._side(otherwise))
            case ast.For(body=body) | ast.While(body=body) | ast.ForEach(body=body):
                yield replace(stmt, body=self._side(body))
            case _:
                yield stmt

    def _side(self, stmt: ast.Stmt) -> ast.Stmt:
        kept = self.block([stmt])
        return kept[0] if len(kept) == 1 else ast.Block(kept, span=stmt.span)
