"""Runs a loop over observations on sufficient statistics of its data.

The data that a pass uses become one row of a table, which `statistics.summarise` shortens at load. A column is
a *key* unless the terms use it only inside the square of a linear form. Rows with equal keys are merged, and
counted; their other columns give way to a few rows with the same sums of squares and products.
`statistics.Layout` has the orders in which the rows are then run.
"""

from __future__ import annotations

import math
from collections.abc import Callable

from stanlite.compiler import ir
from stanlite.compiler.analysis import (
    Timeline,
    mentioned_in,
    only_adds_terms,
    reached,
    rewrite_outer_loops,
    row_products,
    static_statements,
    written_in,
)
from stanlite.compiler.builder import Builder
from stanlite.compiler.ir import Atom, Block, Stmt, Var
from stanlite.compiler.passes.copies import only, renamed, twinned
from stanlite.compiler.passes.dead_code import remove_dead_code
from stanlite.compiler.passes.requests import answered, offset_at
from stanlite.compiler.passes.triangles import WIDEST, on_triangle
from stanlite.compiler.statistics import (
    ANSWERS,
    COUNTS,
    INTS,
    PIECES,
    REALS,
    ROWS,
    SHORTER,
    WEIGHTS,
    Layout,
    Table,
)
from stanlite.library.entries import Scalar

_MOST_TRIANGLES = 4  # Each is compiled beside its loop.


def summarise_loops(block: Block, register: Callable[[Table], int]) -> Block:
    """`register` gives the number by which generated code asks for a table's summary."""
    timeline, static = Timeline(block), static_statements(block)
    products = row_products(block, timeline)
    fixed = {var for stmt in static for var in stmt.writes} | {ir.INPUT_REALS, ir.INPUT_INTS}

    triangles = 0

    def numbered(table: Table) -> int:
        nonlocal triangles
        triangles += table.layout is Layout.TRIANGLE
        return register(table)

    def rewrite(loop: ir.For) -> Block:
        if loop not in static or not only_adds_terms(loop, timeline):
            return [loop]
        usable = {
            result: product
            for result, product in products.get(loop, {}).items()
            if fixed.issuperset(ir.variables(_matrix(product)))
        }
        for squares in (True, False):
            summariser = _Summariser(loop, static, usable, squares)
            if (summarised := summariser.rewritten(numbered, triangles < _MOST_TRIANGLES)) is not None:
                return summarised
        return [loop]

    return rewrite_outer_loops(block, rewrite)


def _matrix(product: ir.Invoke) -> tuple[Atom, ...]:
    matrix = product.operands[0]
    assert isinstance(matrix, ir.Dense)
    return (matrix.buffer, matrix.offset, *matrix.sizes)


class _Summariser:
    def __init__(
        self, loop: ir.For, static: set[Stmt], products: dict[Var, ir.Invoke], squares: bool
    ) -> None:
        self._loop, self._static, self._products, self._squares = loop, static, products, squares
        self._origins: dict[Atom, Stmt] = {
            stmt.var: stmt for stmt in ir.walk(loop.body) if isinstance(stmt, ir.Definition)
        }
        self._data = {var for stmt in ir.walk(loop.body) if stmt in static for var in stmt.writes} | {
            loop.index
        }
        self._gather = Builder(loop.span)  # The rest of a pass of the loop that fills the table.
        self._count, self._square_weight = Var("count", True), Var("weight", True)
        self._columns: dict[Atom, Var] = {}  # What fills a linear column, and the value read from it.
        self._responses: set[Atom] = set()  # Those that no parameter multiplies.
        self._rows: dict[Var, Var] = {}  # For a product that is used linearly, its element.
        self._forms: dict[Atom, Atom] = {}  # For each weighted square, what is squared.
        self._multiplies_out = False  # A sum by data, whose parts may then be large and cancel.
        self._linear_versions: dict[Atom, Atom] = {}
        self._linear_values: set[Atom] = set()
        for stmt in ir.walk(loop.body):
            if isinstance(stmt, ir.Definition) and self._is_linear(stmt):
                self._linear_values.add(stmt.var)

    def _is_linear(self, stmt: ir.Definition) -> bool:
        """Whether the value is linear in some of a row's reals."""
        if stmt.var in self._data:
            return stmt.var.is_real
        if isinstance(stmt, ir.Load):
            return stmt.buffer in self._products
        if not isinstance(stmt, ir.Let) or stmt.op not in ("+", "-", "*", "/", "negate"):
            return False
        return not self._linear_values.isdisjoint(stmt.args[:1] if stmt.op == "/" else stmt.args)

    def _column(self, scale: Atom, value: Atom = 1.0) -> Var:
        return self._columns.setdefault(self._gather.multiply(scale, value), Var("", True))

    def _linear(self, build: Builder, value: Atom, scale: Atom = 1.0, multiplied: bool = False) -> Atom:
        """`scale * value`, as a sum of columns that are each multiplied by what the keys decide."""
        origin = self._origins.get(value)
        result: Atom
        if value in self._data:
            result = self._column(scale, value)
            if not multiplied:
                self._responses.add(result)
        elif value not in self._linear_values or (isinstance(origin, ir.Load) and scale != 1.0):
            result = build.multiply(self._column(scale), value)
        elif isinstance(origin, ir.Load):
            result = self._rows.setdefault(origin.buffer, Var("", True))
        else:
            assert isinstance(origin, ir.Let)
            args = origin.args
            if origin.op == "*" and args[0] not in self._linear_values:
                args = args[::-1]
            if origin.op == "*" and args[1] in self._data:
                result = self._linear(build, args[0], self._gather.multiply(scale, args[1]), multiplied)
            elif origin.op == "*" and args[0] in self._data and args[1] in self._linear_values:
                result = self._linear(build, args[1], self._gather.multiply(scale, args[0]), multiplied)
            elif origin.op in ("*", "/"):
                inner = self._linear(build, args[0], scale, multiplied or args[0] in self._data)
                result = build.let(origin.op, inner, args[1])
            else:
                self._multiplies_out |= scale != 1.0 and origin.op != "negate"
                result = build.let(origin.op, *(self._linear(build, arg, scale, multiplied) for arg in args))
        self._linear_versions.setdefault(value, result)
        return result

    def _squared(self, build: Builder, value: Atom) -> Atom | None:
        """What a row adds to the sum of `value` over all passes, if `value` holds the square of a linear form."""
        origin = self._origins.get(value)
        if not self._squares or value in self._data or not isinstance(origin, ir.Let):
            return None
        match origin.op, origin.args:
            case "*", (a, b) if a is b and a in self._linear_values:
                form = self._linear(build, a)
                square = build.multiply(form, build.multiply(form, self._square_weight))
                self._forms[square] = form
                return square
            case "*" | "/" | "negate", (a, *rest):
                if (inner := self._squared(build, a)) is not None:
                    return build.let(origin.op, inner, *rest)
                if origin.op == "*" and (inner := self._squared(build, rest[0])) is not None:
                    return build.multiply(a, inner)
            case "+" | "-", args:
                parts = [self._squared(build, arg) for arg in args]
                if parts != [None, None]:
                    pairs = zip(args, parts, strict=True)
                    return build.let(
                        origin.op, *(build.multiply(self._count, a) if p is None else p for a, p in pairs)
                    )
        return None

    def _finite_subject(self, condition: Atom) -> Atom | None:
        """The value that `condition` requires to be finite, or a number."""
        match self._origins.get(condition):
            case ir.Let(_, "==", (a, b)) if a is b:
                return a
            case ir.Let(_, "<", (size, math.inf)):
                match self._origins.get(size):
                    case ir.Let(_, Scalar(name="abs"), (subject,)):
                        return subject
        return None

    def _on_rows(self, block: Block) -> Block:
        build = Builder()
        checks = []
        self._linear_versions = {}
        for stmt in block:
            build.span = stmt.span
            if isinstance(stmt, ir.If):
                outer = self._linear_versions
                build.emit(stmt.with_blocks([self._on_rows(inner) for inner in stmt.blocks]))
                self._linear_versions = outer
            elif stmt in self._static:
                continue
            elif isinstance(stmt, ir.Term):
                share = self._squared(build, stmt.value)
                build.emit(
                    ir.Term(stmt.group, build.multiply(self._count, stmt.value) if share is None else share)
                )
            elif isinstance(stmt, ir.Check) and self._finite_subject(stmt.condition) in self._linear_values:
                checks.append(stmt)
            else:
                build.emit(stmt)
        # A linear form is finite on the summary's rows just when it is on the data's.
        for check in checks:
            subject = self._finite_subject(check.condition)
            if subject not in self._linear_versions:
                build.emit(check)
                continue
            version, test = self._linear_versions[subject], self._origins[check.condition]
            assert isinstance(test, ir.Let)
            probe = version if test.op == "==" else build.let("-", version, version)
            build.emit(ir.Check(build.let("==", probe, probe), check.status, span=check.span))
        return build.block

    def rewritten(self, register: Callable[[Table], int], may_unroll: bool) -> Block | None:
        loop = self._loop
        row = Var("row", False)
        body = [
            ir.Load(stmt.var, stmt.buffer, row, span=stmt.span)
            if isinstance(stmt, ir.Load) and stmt.buffer in self._products
            else stmt
            for stmt in self._on_rows(loop.body)
        ]
        body = remove_dead_code(body)
        used = mentioned_in(body)
        keys = [var for var in used if var in self._data]
        key_products = [result for result in self._products if result in used]
        fixed_in_loop = written_in([loop]) - self._data
        if (
            not any(isinstance(stmt, ir.Term) for stmt in ir.walk(body))
            or not (keys or key_products or self._columns or self._rows)
            or any(self._counts_passes(key) for key in keys)
            or any(result in self._rows for result in key_products)
            or not fixed_in_loop.isdisjoint(self._columns)
        ):
            return None
        # Responses go last, where the factorisation shows how well the other columns fit them.
        columns = sorted(self._columns.items(), key=lambda item: item[1] in self._responses)
        ints, real_keys = [key for key in keys if not key.is_real], [key for key in keys if key.is_real]
        linear = [*self._rows.values(), *(var for _, var in columns)]
        layout, derived = Layout.ROWS, Block()
        if linear and ints and not (real_keys or key_products):
            roots, derived = self._roots(ints)
            layout, ints, derived = (Layout.RUNS, roots, derived) if len(roots) == 1 else (layout, ints, [])
        elif may_unroll and not (keys or key_products or self._rows) and 0 < len(columns) <= WIDEST:
            layout = layout if any(stmt.blocks for stmt in body) else Layout.TRIANGLE
        keyed = _keyed(body, [*keys, *key_products], linear)
        widths = len(ints), len(real_keys), len(columns), len(self._responses)
        table = Table(*widths, len(key_products), len(self._rows), keyed, layout)

        build, products = Builder(loop.span), [*key_products, *self._rows]
        sources = [*real_keys, *(source for source, _ in columns)]
        answer = self._ask(build, ints, sources, products, register(table))
        asking, build.block = build.block, []
        count, pieces = (build.let("whole", build.load(answer, slot)) for slot in (ROWS, PIECES))
        int_table, real_table, counts, weights = (
            offset_at(build, answer, slot, slot != INTS) for slot in (INTS, REALS, COUNTS, WEIGHTS)
        )
        results = {
            result: self._product(build, result, answer, ANSWERS + 2 * i) for i, result in enumerate(products)
        }

        loads, shift = Builder(loop.span), Var("shift", False)
        names = {key: Var(key.name, key.is_real) for key in [*ints, *real_keys, *written_in(derived)]}
        for source, values in ((int_table, ints), (real_table, [*real_keys, *(var for _, var in columns)])):
            for number, var in enumerate(names.get(var, var) for var in values):
                if source is int_table and layout is Layout.RUNS:
                    loads.emit(ir.Let(var, "+", (row, shift)))
                else:
                    loads.emit(ir.Load(var, source, loads.add(build.multiply(count, number), row)))
        loads.block += [ir.Load(self._count, counts, row), ir.Load(self._square_weight, weights, row)]
        loads.block += [ir.Load(var, results[result], row) for result, var in self._rows.items()]
        for key in ints:
            if key.is_boolean:
                names[key] = loads.truth(names[key])  # type: ignore[assignment]
        each_row = loads.block + renamed(derived + body, names | results)

        if layout is Layout.RUNS:
            with build.loop(pieces, name="run") as run:
                start, stop = (build.load(int_table, build.add(run, step)) for step in (0, 1))
                build.emit(ir.Load(shift, int_table, build.add(pieces, run, 1)))
                build.emit(ir.For(each_row, row, start, stop))
        elif layout is Layout.TRIANGLE:
            literals = {var: source for source, var in columns if isinstance(source, float)}
            known = {self._count: build.real(count), **literals}
            straight = on_triangle(body, self._forms, linear, known, build.real(count), real_table)
            build.branch(build.truth(pieces), straight, [ir.For(each_row, row, 0, count, span=loop.span)])
        else:
            build.emit(ir.For(each_row, row, 0, count))
        summarised, build = build.block, Builder(loop.span)
        is_fit = build.truth(build.load(answer, SHORTER)) if self._multiplies_out else 1
        build.branch(is_fit, summarised, self._as_written(products) if self._multiplies_out else [])
        return asking + build.block

    def _as_written(self, products: list[Var]) -> Block:
        """The loop with its own `products`, but for the terms and checks that are made as the table is filled."""
        build, loop = Builder(self._loop.span), self._loop
        for result in products:
            product = self._products[result]
            *_, rows, columns = _matrix(product)
            build.block += [ir.Allocate(result, rows), ir.Allocate(product.scratch, columns), product]
        kept = {stmt for stmt in ir.walk([loop]) if not (stmt in self._static and stmt.has_effect)}
        return twinned(build.block + only([loop], kept))

    def _roots(self, keys: list[Var]) -> tuple[list[Var], Block]:
        """The fewest ints from which the keys follow by shifts and strides, and the statements by which they do."""
        roots: dict[Var, None] = {}
        steps = set()
        for key in keys:
            while isinstance(origin := self._origins[key], ir.Let) and origin.op in ("+", "-", "*"):
                inner = [arg for arg in ir.variables(origin.args) if arg in self._data]
                if len(inner) != 1:
                    break
                steps.add(origin)
                (key,) = inner
            roots[key] = None
        return list(roots), [stmt for stmt in ir.walk(self._loop.body) if stmt in steps]

    def _counts_passes(self, key: Atom) -> bool:
        """Whether no two rows are likely to share this key."""
        origin = self._origins.get(key)
        if isinstance(origin, ir.Let) and origin.op in ("+", "-", "*"):
            return any(map(self._counts_passes, origin.args))
        return key is self._loop.index

    def _ask(
        self, build: Builder, ints: list[Var], reals: list[Atom], products: list[Var], number: int
    ) -> Var:
        """Fills the table, and gives the buffer in which Python has described its summary."""
        loop, gather = self._loop, self._gather
        count = build.count(loop.start, loop.stop)
        words: list[Atom] = [count]
        for values, are_reals in ((ints, False), (reals, True)):
            table = build.allocate("table", are_reals, build.multiply(count, len(values)))
            words.append(table)
            for column, value in enumerate(values):
                place = gather.add(build.multiply(count, column), gather.let("-", loop.index, loop.start))
                gather.emit(ir.Store(table, place, value, first=True))
        build.emit(loop.with_blocks([only(loop.body, self._static) + gather.block]))
        places: list[Atom] = []
        sizes = []
        for result in products:
            buffer, offset, rows, columns = _matrix(self._products[result])
            places += [build.add(buffer, offset), rows]
            sizes.append(columns)
        return answered(build, number, words, places + sizes)

    def _product(self, build: Builder, result: Var, answer: Var, slot: int) -> Var:
        """The same product, with the summary's matrix."""
        product = self._products[result]
        rows = build.let("whole", build.load(answer, slot + 1))
        matrix = ir.Dense(offset_at(build, answer, slot, True), 0, (rows, _matrix(product)[-1]))
        new, scratch = (
            build.allocate(result.name, True, rows),
            build.allocate("scratch", True, matrix.sizes[1]),
        )
        build.emit(
            ir.Invoke(product.failed.twin(), product.primitive, (matrix, product.operands[1]), new, scratch)
        )
        return new


def _keyed(body: Block, keys: list[Var], columns: list[Var]) -> tuple[bool, ...]:
    """For each linear column, whether the keys decide anything that multiplies it."""
    if any(stmt.blocks for stmt in body):
        return (bool(keys),) * len(columns)
    edges = [(var, result) for stmt in body for var in ir.variables(stmt.reads) for result in stmt.writes]
    linear = reached(columns, edges)
    factors = reached(keys, edges) - linear
    products = [
        stmt.var
        for stmt in body
        if isinstance(stmt, ir.Let) and stmt.op in ("*", "/") and not factors.isdisjoint(stmt.args)
    ]
    keyed = reached(products, [(b, a) for a, b in edges])
    return tuple(column in keyed for column in columns)
