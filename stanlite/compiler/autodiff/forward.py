"""Forward-mode differentiation of the loop IR, in many directions at once, for the functions that solvers call.

Each stretch of straight code is followed by one loop over the directions, which vectorises. Derivatives pass
from one such loop to the next through memory, in rows as `stanlite_runtime.solvers.jobs` describes them.
"""

from collections.abc import Sequence
from dataclasses import dataclass

from stanlite.compiler import ir
from stanlite.compiler.analysis import mentioned_in
from stanlite.compiler.autodiff.reverse import active_variables, differentiate_term, share
from stanlite.compiler.builder import Builder
from stanlite.compiler.ir import Atom, Block, Stmt, Var

_PRODUCTS = ("matrix_vector_product", "matrix_product")


@dataclass(frozen=True, slots=True)
class Mapping:
    """Code that reads the buffers `state` and `parameters`, and fills `values`."""

    body: Block
    state: Var
    state_size: Atom
    parameters: Var
    parameter_count: Atom  # Element i has column i + 1. With a count of 0, they are held fixed.
    values: Var
    value_count: Atom


def without_products(block: Block) -> Block:
    """With loops for the products of matrices, if nothing else in `block` stands in the way of forward mode."""
    opaque = _opaque_statements(block)
    if not all(isinstance(stmt, ir.Invoke) and stmt.primitive.name in _PRODUCTS for stmt in opaque):
        return block
    build = Builder()
    for stmt in block:
        build.span = stmt.span
        if isinstance(stmt, ir.Invoke):
            _multiply(build, stmt)
        else:
            build.emit(stmt.with_blocks(map(without_products, stmt.blocks)))
    return build.block


def _opaque_statements(block: Block) -> list[Stmt]:
    return [stmt for stmt in ir.walk(block) if isinstance(stmt, ir.Invoke | ir.Call | ir.Solve)]


def _multiply(build: Builder, product: ir.Invoke) -> None:
    left, right = product.operands
    assert isinstance(left, ir.Dense) and isinstance(right, ir.Dense)
    (rows, inner), columns = left.sizes, build.multiply(*right.sizes[1:])
    with build.loop(build.multiply(rows, columns)) as i:
        build.emit(ir.Store(product.result, i, 0.0))
    with build.loop(columns, name="k") as k, build.loop(inner, name="j") as j:
        factor = build.load(right.buffer, build.add(right.offset, build.multiply(k, inner), j))
        with build.loop(rows) as i:
            entry = build.load(left.buffer, build.add(left.offset, build.multiply(j, rows), i))
            place = build.add(build.multiply(k, rows), i)
            total = build.add(build.load(product.result, place), build.multiply(entry, factor))
            build.emit(ir.Store(product.result, place, total))


def on_rows(mapping: Mapping, rows: Var, results: Var, width: Atom) -> Block:
    """The mapping, from the `rows` of its state to those of its `results`."""
    if width == 1:
        names = {mapping.state: rows, mapping.values: results}
        return [ir.substituted(stmt, lambda var: names.get(var, var), deep=True) for stmt in mapping.body]
    sources = [mapping.state, *[mapping.parameters] * (mapping.parameter_count != 0)]
    active = active_variables([*mapping.body, ir.Notify(None, mapping.values, 0)], *sources)
    active |= {mapping.state, mapping.values}
    if not active.isdisjoint(mentioned_in(_opaque_statements(mapping.body))):
        return _by_reverse_sweeps(mapping, rows, results, width)
    tangents = _Tangents(mapping, active, {mapping.state: rows, mapping.values: results}, width)
    body = tangents.block(mapping.body)
    return [*(ir.Allocate(row, width) for row in tangents.scalar_rows.values()), *body]


class _Tangents:
    def __init__(self, mapping: Mapping, active: set[Var], given: dict[Var, Var], width: Atom) -> None:
        self._mapping, self._active, self._width = mapping, active, width
        self._buffer_rows = given
        self.scalar_rows: dict[Var, Var] = {}

    def _rows_of(self, var: Var) -> Var:
        known = self._buffer_rows if var.memory else self.scalar_rows
        return known.setdefault(var, ir.new_buffer(f"d_{var.name}", True))

    def block(self, block: Block) -> Block:
        build = Builder()
        stretch: list[tuple[Stmt, Sequence[Atom | None]]] = []
        for stmt in block:
            build.span = stmt.span
            if self._active.isdisjoint(mentioned_in([stmt])):
                build.emit(stmt)
            elif stmt.blocks:
                self._directions(build, stretch)
                stretch = []
                build.emit(stmt.with_blocks(map(self.block, stmt.blocks)))
            else:
                partials = self._value(build, stmt)
                if not self._active.isdisjoint(stmt.writes):
                    stretch.append((stmt, partials))
        self._directions(build, stretch)
        return build.block

    def _value(self, build: Builder, stmt: Stmt) -> Sequence[Atom | None]:
        """Does the statement's own work, and gives its partial derivatives."""
        match stmt:
            case ir.Load(var, self._mapping.state, index):
                build.emit(ir.Load(var, self._rows_of(stmt.buffer), build.multiply(index, self._width)))
            case ir.Store(self._mapping.values):
                pass
            case ir.Allocate(var, size, fill) if var in self._active:
                build.emit(stmt)
                size = build.multiply(size, self._width)
                build.emit(ir.Allocate(self._rows_of(var), size, None if fill is None else 0.0))
            case ir.Let(var, _, args) if var in self._active:
                build.emit(stmt)
                return [share(build, stmt, i, 1.0) if x in self._active else None for i, x in enumerate(args)]
            case _:
                build.emit(stmt)
        return ()

    def _directions(self, build: Builder, stretch: list[tuple[Stmt, Sequence[Atom | None]]]) -> None:
        k = Var("direction", False)
        changed: dict[Var, Atom] = {}

        def tangent(atom: Atom) -> Atom:
            if not isinstance(atom, Var) or atom not in self._active:
                return 0.0
            return changed[atom] if atom in changed else build.load(self._rows_of(atom), k)

        def scaled(change: Atom, partial: Atom, op: object) -> Atom:
            product = build.multiply(change, partial)
            if isinstance(op, str):
                return product
            # As the larger argument of `fmin`, which counts for nothing even if it has overflowed.
            return build.let("select", build.let("==", partial, 0.0), 0.0, product)

        def place(index: Atom) -> Atom:
            return build.add(build.multiply(index, self._width), k)

        with build.nested() as body:
            for stmt, partials in stretch:
                match stmt:
                    case ir.Let(var, "select", (condition, then, otherwise)):
                        changed[var] = build.let("select", condition, tangent(then), tangent(otherwise))
                    case ir.Let(var, op, args):
                        pairs = zip(partials, args, strict=True)
                        terms = (scaled(tangent(x), by, op) for by, x in pairs if by is not None)
                        changed[var] = build.loose_sum(*terms)
                    case ir.Load(var, self._mapping.parameters, index):
                        changed[var] = build.let("select", build.let("==", k, build.add(index, 1)), 1.0, 0.0)
                    case ir.Load(var, buffer, index):
                        changed[var] = build.load(self._rows_of(buffer), place(index))
                    case ir.Read(var, source) | ir.Write(var, source):
                        changed[var] = tangent(source)
                    case ir.Add(cell, value):
                        changed[cell] = build.loose_sum(tangent(cell), tangent(value))
                    case ir.Store(buffer, index, value):
                        entry = tangent(value)
                        if buffer is self._mapping.values:
                            entry = build.let("select", build.let("==", k, 0), value, entry)
                        build.emit(ir.Store(self._rows_of(buffer), place(index), entry, add=stmt.add))
            # Those that nothing loads are dropped later, as dead code.
            for var, entry in changed.items():
                build.emit(ir.Store(self._rows_of(var), k, entry))
        if body:
            build.emit(ir.For(body, k, 0, self._width, separate=True))


def _by_reverse_sweeps(mapping: Mapping, rows: Var, results: Var, width: Atom) -> Block:
    """Matrix primitives, recursion and solvers have only adjoints, so each row takes a run and a sweep."""
    build = Builder()
    state, values, parameters = mapping.state, mapping.values, mapping.parameters
    body, sources = mapping.body, [state]
    with build.loop(mapping.value_count, name="row") as row:
        _copy_source(build, state, rows, mapping.state_size, width)
        if mapping.parameter_count != 0:
            sources.append(parameters.twin())
            _copy_source(build, sources[1], parameters, mapping.parameter_count, 1)
            body = [
                ir.substituted(s, lambda v: sources[1] if v is parameters else v, deep=True) for s in body
            ]
        value, start = Var("value", True), build.multiply(row, width)
        whole = [ir.Allocate(values, mapping.value_count), *body, ir.Load(value, values, row)]
        build.block += differentiate_term(whole, value, *sources)

        with build.loop(width) as k:
            build.emit(ir.Store(results, build.add(start, k), 0.0))
        with build.loop(mapping.state_size, name="j") as j:
            slope, source = build.load(state, j, adjoint=True), build.multiply(j, width)
            with build.loop(width) as k:
                amount = build.multiply(slope, build.load(rows, build.add(source, k)))
                build.emit(ir.Store(results, build.add(start, k), amount, add=True))
        with build.loop(mapping.parameter_count) as k:
            amount = build.load(sources[-1], k, adjoint=True)
            build.emit(ir.Store(results, build.add(start, k, 1), amount, add=True))
        build.emit(ir.Store(results, start, value))
    return build.block


def _copy_source(build: Builder, copy: Var, source: Var, size: Atom, stride: Atom) -> None:
    build.emit(ir.Allocate(copy, size, adjoint=True))
    with build.loop(size) as i:
        build.emit(ir.Store(copy, i, build.load(source, build.multiply(i, stride))))
