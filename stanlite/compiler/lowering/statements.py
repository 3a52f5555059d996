"""Lowers statements. The IR has no jumps: `break`, `continue` and `return` set flags that guard what follows."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import assert_never

from stanlite.compiler import ir
from stanlite.compiler.ir import Atom, Var
from stanlite.compiler.lowering import assignments, expressions, intrinsics
from stanlite.compiler.lowering.frames import Binding, Frame, LoopExits, Part
from stanlite.compiler.lowering.indexing import selected
from stanlite.compiler.lowering.values import as_atom, settled, shape_of, stored
from stanlite.errors import InternalError
from stanlite.protocols import Status
from stanlite.syntax import ast
from stanlite.syntax.types import REAL, ROW_VECTOR
from stanlite.syntax.walk import children, walk

_Jumps = frozenset[type[ast.Node]]
_MOST_NESTED_JUMPS = 8


def _roots(place: ast.Expr) -> Iterator[str]:
    match place:
        case ast.Variable(name):
            yield name
        case ast.Indexed(base) | ast.Member(base):
            yield from _roots(base)
        case ast.TupleLiteral(items):
            yield from (name for item in items for name in _roots(item))


def assigned_names(*statements: ast.Node) -> frozenset[str]:
    return frozenset(
        name for node in walk(*statements) if isinstance(node, ast.Assign) for name in _roots(node.place)
    )


def _jumps(stmt: ast.Stmt | None) -> _Jumps:
    """The kinds of jump that can leave `stmt`."""
    match stmt:
        case ast.Break() | ast.Continue() | ast.Return():
            return frozenset([type(stmt)])
        case ast.Block(body):
            return frozenset().union(*map(_jumps, body))
        case ast.If(_, then, otherwise):
            return _jumps(then) | _jumps(otherwise)
        case ast.While(body=body) | ast.For(body=body) | ast.ForEach(body=body):
            return _jumps(body) & {ast.Return}
    return frozenset()


def _last(stmt: ast.Stmt) -> ast.Stmt:
    return _last(stmt.body[-1]) if isinstance(stmt, ast.Block) and stmt.body else stmt


def note_place(frame: Frame, stmt: ast.Stmt) -> None:
    if not frame.builtin and not isinstance(stmt, ast.Block) and stmt.span.end:
        frame.build.span = stmt.span


def lower_block(frame: Frame, statements: Sequence[ast.Stmt]) -> None:
    ends = [position for position, stmt in enumerate(statements[:-1], 1) if _jumps(stmt)]
    if not ends:
        for stmt in statements:
            lower(frame, stmt)
        return
    *before, stmt = statements[: ends[0]]
    lower_block(frame, before)
    if (
        len(ends) <= _MOST_NESTED_JUMPS
        and isinstance(stmt, ast.If)
        and stmt.otherwise is None
        and isinstance(_last(stmt.then), ast.Return | ast.Continue)
    ):
        lower(frame, replace(stmt, otherwise=ast.Block(tuple(statements[ends[0] :]))))
        return
    lower(frame, stmt)
    # Python limits indentation, so many guards stand side by side, until a variable must outlast one.
    while len(ends) > _MOST_NESTED_JUMPS:
        stretch = statements[ends[0] : ends[1]]
        if any(isinstance(each, ast.Declare) for each in stretch):
            break
        _unless_jumped(frame, stretch)
        del ends[0]
    _unless_jumped(frame, statements[ends[0] :])


def _unless_jumped(frame: Frame, statements: Sequence[ast.Stmt]) -> None:
    build = frame.build
    jumped = frame.loops[-1].skipping if frame.loops else frame.returned
    assert jumped
    with build.when(build.let("==", build.read(jumped), 0)):
        lower_block(frame, statements)


def lower(frame: Frame, stmt: ast.Stmt) -> None:
    build = frame.build
    note_place(frame, stmt)
    match stmt:
        case ast.Declare():
            assignments.declare(frame, stmt)
        case ast.Assign():
            assignments.assign(frame, stmt)
        case ast.TargetAdd(value):
            _add_term(frame, stmt.group, value)
        case ast.JacobianAdd(value):
            _add_term(frame, ir.JACOBIAN, value)
        case ast.CallStatement(call):
            frame.unit.dispatch.call(frame, call)
        case ast.Message("print", parts):
            shown = _parts(frame, parts)
            if not frame.unit.is_silent:
                frame.notify(stmt.span, shown, None)
        case ast.Message():
            _fail_unless(frame, 0, stmt)
        case ast.Return() | ast.Break() | ast.Continue():
            _jump(frame, stmt)
        case ast.Block(body):
            lower_block(frame, body)
        case ast.If():
            _if(frame, stmt)
        case ast.While(condition, body):
            going = build.cell("going", 1)
            with _while(frame, going, stmt):
                _pass_if(frame, expressions.lower_condition(frame, condition), body, going)
        case ast.For():
            _for(frame, stmt)
        case ast.ForEach():
            _for_each(frame, stmt)
        case ast.Skip():
            pass
        case ast.Tilde():
            raise InternalError("`~` reached the compiler")
        case _:
            assert_never(stmt)


def _add_term(frame: Frame, group: int, expr: ast.Expr) -> None:
    total = intrinsics.summed(frame.build, expressions.lower(frame, expr), expr.type)
    build = frame.build
    term = build.real(as_atom(total))
    if frame.unit.requires_finite:
        finite = build.let("==", build.let("-", term, term), 0.0)
        frame.require(finite, Status.REJECTED, expr.span, "this adds ", (term, REAL), " to the log density")
    frame.unit.add_term(group, term)


def _parts(frame: Frame, parts: Sequence[ast.Expr]) -> list[Part]:
    return [
        p.value if isinstance(p, ast.StringLiteral) else (expressions.lower(frame, p), p.type) for p in parts
    ]


def _fail_unless(frame: Frame, condition: Atom, message: ast.Message) -> None:
    build = frame.build
    status = Status.REJECTED if message.keyword == "reject" else Status.FATAL
    if not frame.unit.explained:
        build.check(condition, status)
    elif build.needs_check(condition):
        with build.when(build.let("not", condition)):
            frame.notify(message.span, _parts(frame, message.parts), status)


def _if(frame: Frame, stmt: ast.If) -> None:
    build = frame.build
    condition = expressions.lower_condition(frame, stmt.condition)
    only = stmt.then.body[0] if isinstance(stmt.then, ast.Block) and len(stmt.then.body) == 1 else stmt.then
    sides = (stmt.then, stmt.otherwise or ast.Skip())
    if isinstance(only, ast.Message) and only.keyword != "print":
        _fail_unless(frame, build.let("not", condition), only)
        lower(frame, sides[1])
    elif isinstance(condition, int):
        lower(frame, sides[not condition])
    else:
        blocks = []
        for side in sides:
            with build.nested() as block:
                lower(frame, side)
            blocks.append(block)
        note_place(frame, stmt)
        build.branch(condition, *blocks)


def _jump(frame: Frame, stmt: ast.Return | ast.Break | ast.Continue) -> None:
    build = frame.build
    if isinstance(stmt, ast.Return):
        if stmt.value and frame.result:
            frame.result.set(expressions.lower_as(frame, stmt.value, frame.result.type))
        assert frame.returned
        build.emit(ir.Write(frame.returned, 1))
    for loop in frame.loops if isinstance(stmt, ast.Return) else frame.loops[-1:]:
        build.emit(ir.Write(loop.skipping, 1))
        if not isinstance(stmt, ast.Continue):
            assert loop.going
            build.emit(ir.Write(loop.going, 0))


def _pass(frame: Frame, body: ast.Stmt, going: Var | None) -> None:
    span = frame.build.span
    frame.loops.append(LoopExits(frame.build.cell("skipping", 0), going))
    lower(frame, body)
    frame.loops.pop()
    frame.build.span = span


def _pass_if(frame: Frame, condition: Atom, body: ast.Stmt, going: Var) -> None:
    frame.build.emit(ir.Write(going, condition))
    with frame.build.when(condition):
        _pass(frame, body, going)


@contextmanager
def _while(frame: Frame, going: Var, stmt: ast.Stmt) -> Iterator[None]:
    with frame.build.nested() as body:
        yield
    note_place(frame, stmt)
    frame.build.emit(ir.While(body, going))


def _names_read(node: ast.Node) -> set[str]:
    """Those whose elements matter; a variable's sizes never change."""
    match node:
        case ast.Variable(name):
            return {name}
        case ast.Call("rows" | "cols" | "size" | "num_elements", (ast.Variable(),), user_defined=False):
            return set()
    return set().union(*map(_names_read, children(node)))


def _can_change(bound: ast.Expr, body: ast.Stmt) -> bool:
    effects = (
        isinstance(node, ast.GetTarget)
        or (isinstance(node, ast.Call) and node.name.endswith(("_rng", "_lp")))
        for node in walk(bound)
    )
    return any(effects) or not _names_read(bound).isdisjoint(assigned_names(body))


def _for(frame: Frame, stmt: ast.For) -> None:
    build = frame.build
    first = expressions.lower_scalar(frame, stmt.lower)
    if _jumps(stmt.body) <= {ast.Continue} and not _can_change(stmt.upper, stmt.body):
        with build.loop(build.add(expressions.lower_scalar(frame, stmt.upper), 1), first, stmt.name) as index:
            frame.variables[stmt.name] = Binding(index)
            _pass(frame, stmt.body, None)
        return
    # Stan evaluates the upper bound again before each pass.
    going, counter = build.cell("going", 1), build.cell(stmt.name, first)
    with _while(frame, going, stmt):
        index = build.read(counter)
        frame.variables[stmt.name] = Binding(index)
        build.emit(ir.Write(counter, build.add(index, 1)))
        _pass_if(frame, build.let("<=", index, expressions.lower_scalar(frame, stmt.upper)), stmt.body, going)


def _for_each(frame: Frame, stmt: ast.ForEach) -> None:
    build, type_ = frame.build, stmt.container.type
    if not type_.dims and type_.matrix_rank == 2:
        # stanc, unlike its manual, goes by rows, and its `break` ends only one row.
        row = ast.Variable(f"{stmt.name} row", type=ROW_VECTOR)
        stmt = replace(stmt, name=row.name, body=replace(stmt, container=row))
    container = stored(build, expressions.lower(frame, stmt.container), type_)
    if not isinstance(stmt.container, ast.Variable):  # Only then does Stan take a copy.
        container = assignments.frozen(frame, container, type_, "items")
    count = shape_of(container, type_)[0]
    varies = expressions.varies(frame, stmt.container)

    def bind(i: Atom) -> None:
        item = settled(build, selected(build, container, [i]))
        if type_.dims:
            item = assignments.frozen(frame, item, type_.array(-1), stmt.name)
        frame.variables[stmt.name] = Binding(item, varies)

    if _jumps(stmt.body) <= {ast.Continue}:
        with build.loop(count) as i:
            bind(i)
            _pass(frame, stmt.body, None)
        return
    going, counter = build.cell("going", 1), build.cell("position", 0)
    with _while(frame, going, stmt):
        i = build.read(counter)
        build.emit(ir.Write(counter, build.add(i, 1)))
        more = build.let("<", i, count)
        build.emit(ir.Write(going, more))
        with build.when(more):
            bind(i)
            _pass(frame, stmt.body, going)
