"""Writes out the sum over a summary's rows, where they are one mean row and a small triangular factor.

Straight code skips the zeros, and needs no sums across vector lanes. It finds the gradient of each sum of squares
beside its value, so neither waits for the scale.
"""

from collections.abc import Callable, Mapping, Sequence

from stanlite.compiler import ir
from stanlite.compiler.analysis import reached
from stanlite.compiler.builder import Builder
from stanlite.compiler.ir import Atom, Block, Var
from stanlite.compiler.passes.copies import renamed, twinned
from stanlite.compiler.passes.slopes import call, with_slopes

WIDEST = 12  # Beyond so many columns, a vector loop is as quick, and shorter.


def on_triangle(
    body: Block,
    forms: Mapping[Atom, Atom],
    columns: Sequence[Var],
    known: Mapping[Var, Atom],
    count: Atom,
    triangle: Var,
) -> Block:
    """`body` is a row's straight code, and `forms` has what is squared in each of its weighted squares.

    All but the squares runs on the mean row. A column that is `known` has that value in every row of the data.
    """
    build = Builder()
    origins = {stmt.var: stmt for stmt in body if isinstance(stmt, ir.Let)}
    linear = reached(
        columns, [(arg, var) for var, stmt in origins.items() for arg in ir.variables(stmt.args)]
    )
    width = len(columns)
    free = [at for at, var in enumerate(columns) if var not in known]

    def entries(var: Var, copy: int) -> dict[int, Atom]:
        """Those of a column that may not be zero, by row."""
        if var in known:
            return {0: known[var]}
        at = columns.index(var)
        rows = [0, *(1 + first for first in free if first <= at)]
        return {row: build.load(triangle, (copy * (1 + width) + row) * width + at) for row in rows}

    def coefficients(form: Atom) -> dict[Var, Atom]:
        if form not in origins:
            assert isinstance(form, Var)
            return {form: 1.0}
        op, args = origins[form].op, origins[form].args
        if op in ("+", "-"):
            found = coefficients(args[0])
            for var, value in coefficients(args[1]).items():
                value = value if op == "+" else build.let("negate", value)
                found[var] = build.add(found[var], value) if var in found else value
            return found
        inner, *rest = args if args[0] in linear else args[::-1]
        return {var: build.let(op, value, *rest) for var, value in coefficients(inner).items()}

    def squares(form: Atom) -> Atom:
        if form in origins and origins[form].op in ("*", "/"):
            op, args = origins[form].op, origins[form].args
            inner, factor = args if args[0] in linear else args[::-1]
            return build.let(op, build.let(op, squares(inner), factor), factor)
        return _sum_of_squares(build, coefficients(form), columns, entries, count)

    names: dict[Var, Atom] = {var: entries(var, 0)[0] for var in columns} | dict(known)
    for stmt in body:
        build.span = stmt.span
        if isinstance(stmt, ir.Let) and stmt.var in forms:
            names[stmt.var] = squares(forms[stmt.var])
        elif isinstance(stmt, ir.Let) and stmt.op == "-" and stmt.args[0] is stmt.args[1] in linear:
            # A test that a form is finite, which its coefficients decide.
            probe = build.loose_sum(*ir.variables(coefficients(stmt.args[0]).values()))
            build.emit(ir.Let(stmt.var, stmt.op, (probe, probe)))
        else:
            build.emit(stmt)
    return twinned(renamed(build.block, names))


def _sum_of_squares(
    build: Builder,
    coefficients: Mapping[Var, Atom],
    columns: Sequence[Var],
    entries: Callable[[Var, int], dict[int, Atom]],
    count: Atom,
) -> Atom:
    """The first row counts so many times. The gradient reads a second copy, or all entries would wait on the stack."""

    def plus_product(total: Atom | None, a: Atom, b: Atom) -> Atom:
        return build.multiply(a, b) if total is None else call(build, "multiply_add", a, b, total)

    used = [var for var in reversed(columns) if var in coefficients]
    residuals: dict[int, Atom] = {}
    for var in used:
        for row, entry in entries(var, 0).items():
            residuals[row] = plus_product(residuals.get(row), entry, coefficients[var])
    weighted = residuals | {0: build.multiply(residuals[0], count)}
    total: Atom | None = None
    for row in reversed(residuals):
        total = plus_product(total, residuals[row], weighted[row])
    slopes: dict[Atom, Atom] = {}
    for var in used:
        if isinstance(coefficient := coefficients[var], Var):
            for row, entry in reversed(entries(var, 1).items()):
                slopes[coefficient] = plus_product(slopes.get(coefficient), entry, weighted[row])
    assert total is not None
    return build.multiply(with_slopes(build, build.multiply(total, 0.5), slopes), 2.0)
