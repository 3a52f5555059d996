"""Writes out the sum over a summary's rows, where they are one mean row and a small triangular factor.

Straight code skips the zeros, and needs no sums across vector lanes. It finds the gradient of each sum of squares
beside its value, so neither waits for the scale.
"""

from collections.abc import Mapping, Sequence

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
    rows = [{var: known.get(var) or build.load(triangle, at) for at, var in enumerate(columns)}]
    free = {var: at for at, var in enumerate(columns) if var not in known}
    for first in free.values():
        start = (1 + first) * len(columns)
        rows.append({var: build.load(triangle, start + at) for var, at in free.items() if at >= first})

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
        return _sum_of_squares(build, coefficients(form), rows, count)

    names: dict[Var, Atom] = {**known, **rows[0]}
    for stmt in body:
        build.span = stmt.span
        if isinstance(stmt, ir.Let) and stmt.var in forms:
            names[stmt.var] = squares(forms[stmt.var])
        else:
            build.emit(stmt)
    return twinned(renamed(build.block, names))


def _sum_of_squares(
    build: Builder, coefficients: Mapping[Var, Atom], rows: Sequence[Mapping[Var, Atom]], count: Atom
) -> Atom:
    """The first row counts so many times."""

    def plus_product(total: Atom | None, a: Atom, b: Atom) -> Atom:
        return build.multiply(a, b) if total is None else call(build, "multiply_add", a, b, total)

    total: Atom | None = None
    slopes: dict[Atom, Atom] = {}
    for row in reversed(rows):
        entries = [(entry, coefficients[var]) for var, entry in row.items() if var in coefficients]
        residual: Atom | None = None
        for entry, coefficient in reversed(entries):
            residual = plus_product(residual, entry, coefficient)
        if residual is not None:
            weighted = build.multiply(residual, count if row is rows[0] else 1.0)
            total = plus_product(total, residual, weighted)
            for entry, coefficient in entries:
                if isinstance(coefficient, Var):
                    slopes[coefficient] = plus_product(slopes.get(coefficient), entry, weighted)
    assert total is not None
    return build.multiply(with_slopes(build, build.multiply(total, 0.5), slopes), 2.0)
