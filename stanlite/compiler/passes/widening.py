"""Makes a loop of independent passes, its *lanes*, the innermost one. `lanes.py` says when.

What is the same in all lanes is done once. Each stretch of other statements between the inner loops becomes a loop
over the lanes. A container gets a row for each lane, and so does a scalar that outlives its stretch.
"""

from collections.abc import Collection

from stanlite.compiler import ir
from stanlite.compiler.analysis import mentioned_in, written_in
from stanlite.compiler.builder import Builder
from stanlite.compiler.ir import Atom, Block, Stmt, Var
from stanlite.library.entries import Primitive
from stanlite.syntax.types import MATRIX
from stanlite_runtime.linalg import lanes

WIDE_PRIMITIVES = {
    name: Primitive(f"rows_{name}", {"x": MATRIX}, MATRIX, (), forward, reverse)
    for name, forward, reverse in (
        ("log_sum_exp", lanes.rows_log_sum_exp_forward, lanes.rows_log_sum_exp_reverse),
        ("softmax", lanes.rows_softmax_forward, lanes.rows_softmax_reverse),
    )
}


def is_structural(stmt: Stmt) -> bool:
    """Whether it has to stand outside the loops over lanes."""
    return any(isinstance(inner, ir.For | ir.Allocate | ir.Invoke) for inner in ir.walk([stmt]))


def varying_in(loop: ir.For, alike: Collection[Var] = ()) -> set[Var]:
    """What may differ between the passes, given that the values `alike` do not."""
    varying = {loop.index}

    def visit(block: Block) -> None:
        for stmt in block:
            if isinstance(stmt, ir.Let | ir.Load | ir.Read):
                if stmt.var not in alike and not varying.isdisjoint(stmt.reads):
                    varying.add(stmt.var)
            elif stmt.blocks and is_structural(stmt):
                for inner in stmt.blocks:
                    visit(inner)
            else:
                varying.update(written_in([stmt]))

    for stmt in ir.walk(loop.body):
        if isinstance(stmt, ir.Store | ir.Update):
            varying.update(stmt.writes)
    visit(loop.body)
    return varying


def widen(build: Builder, loop: ir.For, own: set[Var]) -> None:
    """Emits `loop`, which starts at zero and has at least one pass."""
    _Widener(build, loop, own).emit()


def _with_own_operands(block: Block, own: set[Var]) -> Block:
    """Each primitive takes a whole container of the pass's own, which is added to `own` if it is new."""
    build = Builder()
    for stmt in block:
        build.span = stmt.span
        match stmt:
            case ir.Invoke(failed, primitive, (ir.Dense(buffer, offset, (size,)),), result, scratch) if (
                buffer not in own or offset != 0
            ):
                own.add(copy := build.allocate(buffer.name, True, size))
                with build.loop(size) as i:
                    build.emit(ir.Store(copy, i, build.load(buffer, build.add(i, offset)), first=True))
                build.emit(ir.Invoke(failed, primitive, (ir.Dense(copy, 0, (size,)),), result, scratch))
            case _:
                build.emit(stmt.with_blocks([_with_own_operands(inner, own) for inner in stmt.blocks]))
    return build.block


class _Widener:
    def __init__(self, build: Builder, loop: ir.For, own: set[Var]) -> None:
        self._build, self._lane, self._width, self._own = build, loop.index, loop.stop, set(own)
        self._body = _with_own_operands(loop.body, self._own)
        self._varying = varying_in(ir.For(self._body, loop.index, 0, loop.stop))
        # Indexes are worked out again where they are used, so that LLVM sees which are consecutive.
        self._indexes = {
            stmt.var: stmt
            for stmt in ir.walk(self._body)
            if isinstance(stmt, ir.Let) and stmt.op in ("+", "-", "*") and not stmt.var.is_real
        }
        self._rows: dict[Var, Var] = {}
        self._stretches: dict[Var, set[int]] = {}

    def emit(self) -> None:
        self._note(self._body)
        for stmt in ir.walk(self._body):
            if isinstance(stmt, ir.Write) and stmt.cell not in self._rows and self._outlives(stmt.cell):
                self._new_rows(stmt.cell, 1)
        self._block(self._body)

    def _is_alike(self, stmt: Stmt) -> bool:
        plain = isinstance(stmt, ir.Let | ir.Load | ir.Read | ir.Check)
        return plain and self._varying.isdisjoint((*stmt.reads, *stmt.writes))

    def _parts(self, block: Block) -> list[Stmt | Block]:
        """The stretches, and between them the statements that all lanes share."""
        parts: list[Stmt | Block] = []
        stretch: Block = []
        for stmt in block:
            if self._is_alike(stmt) or isinstance(stmt, ir.Allocate):
                parts.append(stmt)
            elif is_structural(stmt):
                parts += [stretch, stmt]
                stretch = []
            else:
                stretch.append(stmt)
        return [part for part in (*parts, stretch) if part]

    def _note(self, block: Block) -> None:
        for part in self._parts(block):
            if isinstance(part, list):
                pending = list(mentioned_in(part))
                while pending:
                    var = pending.pop()
                    if id(part[0]) not in (places := self._stretches.setdefault(var, set())):
                        places.add(id(part[0]))
                        pending += ir.variables(self._indexes[var].args) if var in self._indexes else ()
            else:
                for inner in part.blocks:
                    self._note(inner)

    def _outlives(self, var: Var) -> bool:
        return len(self._stretches[var]) > 1

    def _new_rows(self, var: Var, size: Atom, fill: Atom | None = None) -> Var:
        build = self._build
        reals = var.holds_reals if var.memory else var.is_real
        self._rows[var] = rows = build.allocate(
            var.name or "lanes", reals, build.multiply(size, self._width), fill
        )
        rows.is_by_lane = True
        return rows

    def _block(self, block: Block) -> None:
        build = self._build
        for part in self._parts(block):
            if isinstance(part, list):
                self._stretch(part)
                continue
            build.span = part.span
            match part:
                case ir.Allocate(buffer, size, fill):
                    self._new_rows(buffer, size, fill)
                case ir.Invoke(failed, primitive, (ir.Dense(buffer, _, (size,)),), result):
                    scratch = build.allocate("scratch", True, build.multiply(build.add(size, 2), self._width))
                    operand = ir.Dense(self._rows[buffer], 0, (self._width, size))
                    wide = WIDE_PRIMITIVES[primitive.name]
                    build.emit(ir.Invoke(failed, wide, (operand,), self._rows[result], scratch))
                case _:
                    blocks = []
                    for inner in part.blocks:
                        with build.nested() as widened:
                            self._block(inner)
                        blocks.append(widened)
                    build.emit(part.with_blocks(blocks))

    def _stretch(self, block: Block) -> None:
        build = self._build
        build.span = block[0].span
        defined = {stmt.var for stmt in ir.walk(block) if isinstance(stmt, ir.Definition)}
        for stmt in block:
            if isinstance(stmt, ir.Definition) and stmt.var not in self._indexes and self._outlives(stmt.var):
                self._new_rows(stmt.var, 1)
        lane, body = self._lane.twin(), Builder(build.span)
        names: dict[Var, Atom] = {self._lane: lane}

        def value(var: Var) -> Atom:
            if var in names or var in defined or var not in self._varying or var.memory:
                return names.get(var, var)
            if var in self._indexes:
                origin = self._indexes[var]
                args = [value(arg) if isinstance(arg, Var) else arg for arg in origin.args]
                names[var] = body.let(origin.op, *args)
            else:
                loaded = body.load(self._rows[var], lane, var.name)
                names[var] = body.truth(loaded) if var.is_boolean else loaded
            return names[var]

        def place(index: Atom) -> Atom:
            known_before = not isinstance(index, Var) or (index not in self._varying and index not in later)
            return body.add((build if known_before else body).multiply(index, self._width), lane)

        def emit(block: Block) -> None:
            for stmt in block:
                body.span = stmt.span
                if isinstance(stmt, ir.If):
                    blocks = []
                    for inner in stmt.blocks:
                        with body.nested() as branch:
                            emit(inner)
                        blocks.append(branch)
                    body.branch(names.get(stmt.condition, stmt.condition), *blocks)  # type: ignore[arg-type]
                    continue
                match stmt := ir.substituted(stmt, lambda var: names.get(var, var)):
                    case ir.Load(var, buffer, index) if buffer in self._rows:
                        body.emit(ir.Load(var, self._rows[buffer], place(index)))
                    case ir.Store(buffer, index, stored, first, _, add) if buffer in self._rows:
                        body.emit(ir.Store(self._rows[buffer], place(index), stored, first, add=add))
                    case ir.Read(var, cell) if cell in self._rows:
                        body.emit(ir.Load(var, self._rows[cell], lane))
                    case ir.Update(cell, stored) if cell in self._rows:
                        adds = isinstance(stmt, ir.Add)  # It then overwrites nothing, so its adjoint stays.
                        body.emit(ir.Store(self._rows[cell], lane, stored, first=adds, add=adds))
                    case _:
                        body.emit(stmt)
                if isinstance(stmt, ir.Definition) and stmt.var in self._rows:
                    body.emit(ir.Store(self._rows[stmt.var], lane, stmt.var, first=True))

        cells = {stmt.cell for stmt in ir.walk(block) if isinstance(stmt, ir.Read | ir.Update)}
        for var in mentioned_in(block):
            if var not in cells:
                value(var)
        later = {lane} | written_in(body.block)
        emit(block)
        build.emit(ir.For(body.block, lane, 0, self._width))
