"""Gives a design matrix to a regression whose mean is built by an inner loop, so that it can be summarised.

The inner loop adds products of a coefficient, which is the same for every observation, and an element of the data:
lags, say, or a row of a matrix. Those elements are copied at load.
"""

from collections.abc import Set
from dataclasses import replace

from stanlite.compiler import ir
from stanlite.compiler.analysis import Timeline, has_only_squares, reached, written_in
from stanlite.compiler.builder import Builder
from stanlite.compiler.ir import Atom, Block, Stmt, Var
from stanlite.compiler.passes.copies import MOST_CELLS, data_checks, data_work, twinned
from stanlite.library import table
from stanlite.library.entries import Primitive


def with_designs(outer: ir.For, timeline: Timeline, static: Set[Stmt]) -> Block | None:
    loops = [stmt for stmt in outer.body if isinstance(stmt, ir.For)]
    own, fixed = written_in([outer]), Block()
    for stmt in outer.body:  # Such as an inner loop's bounds.
        if isinstance(stmt, ir.Let) and stmt in static and own.isdisjoint(stmt.args):
            own.remove(stmt.var)
            fixed.append(stmt)
    products = [_factors(loop, own, static) for loop in loops]
    others = [stmt for stmt in outer.body if stmt not in loops and stmt not in fixed]
    cells = [add.cell for add, _, _ in filter(None, products)]
    if not (
        loops
        and all(products)
        and static.isdisjoint(add for add, _, _ in filter(None, products))
        and all(isinstance(s, ir.Let | ir.Load | ir.Read | ir.Update | ir.Term | ir.Check) for s in others)
        and all(timeline.is_local(var, outer) for var in own)
        and has_only_squares(others, cells)
    ):
        return None

    build, row = Builder(outer.span), Var("row", False)
    build.block += data_checks([outer], static) + fixed
    rows = build.count(outer.start, outer.stop)
    columns = build.add(*(build.count(loop.start, loop.stop) for loop in loops))
    fits = build.all(build.let(">", rows, 0), build.let("<=", build.multiply(rows, columns), MOST_CELLS))
    with build.nested() as designed:
        body: Block = [ir.Let(outer.index, "+", (row, outer.start))]
        found = dict(zip(loops, filter(None, products), strict=True))
        for stmt in outer.body:
            if isinstance(stmt, ir.For):
                add, element, coefficient = found[stmt]
                means = _product(build, outer, stmt, rows, element, coefficient, static)
                body += [ir.Load(mean := Var("", True), means, row, span=add.span), replace(add, value=mean)]
            elif stmt not in fixed:
                body.append(stmt)
        build.emit(ir.For(body, row, 0, rows))
    build.branch(fits, designed, twinned([outer]))
    return build.block


def _factors(loop: ir.For, own: set[Var], static: Set[Stmt]) -> tuple[ir.Add, Atom, Atom] | None:
    """The loop's one addition, and the element and the coefficient whose product it adds."""
    origins: dict[Atom, Stmt] = {stmt.var: stmt for stmt in loop.body if isinstance(stmt, ir.Let | ir.Load)}
    edges = [
        (read, var) for stmt in origins.values() for read in ir.variables(stmt.reads) for var in stmt.writes
    ]
    by_row = reached(own - written_in([loop]), edges)
    if loop not in static or not own.isdisjoint(loop.reads) or any(s.has_effect for s in origins.values()):
        return None
    match [
        s
        for s in loop.body
        if not (isinstance(s, ir.Let | ir.Load) or (isinstance(s, ir.Check) and s in static))
    ]:
        case [ir.Add(_, value) as add] if (
            isinstance(product := origins.get(value), ir.Let) and product.op == "*"
        ):
            for element, coefficient in (product.args, product.args[::-1]):
                source = origins.get(element)
                if isinstance(source, ir.Let) and source.op == "real":
                    source = origins.get(source.args[0])
                if (
                    isinstance(source, ir.Load)
                    and source in static
                    and element in by_row
                    and coefficient not in by_row
                ):
                    return add, element, coefficient
    return None


def _product(
    build: Builder,
    outer: ir.For,
    inner: ir.For,
    rows: Atom,
    element: Atom,
    coefficient: Atom,
    static: Set[Stmt],
) -> Var:
    columns = build.count(inner.start, inner.stop)
    matrix = build.allocate("design", True, build.multiply(rows, columns))
    step = Builder(inner.span)
    column = step.let("-", inner.index, inner.start)
    place = step.add(step.multiply(column, rows), step.let("-", outer.index, outer.start))
    step.emit(ir.Store(matrix, place, element, first=True))
    build.block += twinned(data_work([outer], static, {inner: step.block}), {matrix})

    vector, step = build.allocate("coefficients", True, columns), Builder(inner.span)
    step.emit(ir.Store(vector, step.let("-", inner.index, inner.start), coefficient, first=True))
    values: Block = [stmt for stmt in inner.body if isinstance(stmt, ir.Let | ir.Load)]
    needed = reached(
        ir.variables([coefficient]), [(s.writes[0], var) for s in values for var in ir.variables(s.reads)]
    )
    build.block += twinned(
        [inner.with_blocks([[s for s in values if s.writes[0] in needed] + step.block])], {vector}
    )

    (primitive,) = table.entries()["matrix_vector_product"]
    assert isinstance(primitive, Primitive)
    means, scratch = build.allocate("means", True, rows), build.allocate("scratch", True, columns)
    operands = ir.Dense(matrix, 0, (rows, columns)), ir.Dense(vector, 0, (columns,))
    build.emit(ir.Invoke(Var("failed", False), primitive, operands, means, scratch))
    return means
