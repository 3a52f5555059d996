"""Reverse-mode differentiation of the loop IR.

A *region* is a block whose only outward effects are terms: the whole function, or the body of a loop or
branch that changes nothing outside itself. A term's adjoint is its weight, known in advance, so a region is
followed at once by its own reverse sweep: a loop over observations gives value and gradient in one pass. Any
other loop is swept at the end of the region around it, from what it put on a tape.

A value that reaches no term at this point has an adjoint of zero. It passes nothing on, even if it has overflowed.
The same holds for a group whose weight is zero: what only that group uses is cut off where it meets the rest.
"""

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

from stanlite.compiler import ir
from stanlite.compiler.analysis import Timeline, has_separate_passes, mentioned_in, reached, written_in
from stanlite.compiler.autodiff.tape import Tape, load_record, save_record
from stanlite.compiler.builder import Builder
from stanlite.compiler.ir import Atom, Block, Stmt, Var
from stanlite.compiler.lowering.calls import library_frame
from stanlite.compiler.lowering.formulas import scalar_formula
from stanlite.compiler.weighting import groups_of, weight_in_total
from stanlite.errors import InternalError
from stanlite.library.entries import Scalar

_NEVER_FLAT = ("abs", "log", "log1p", "unchecked_log1p", "lgamma", "sqrt")
_TARGET = Var("", True)  # Stands for all terms and outputs.


def differentiate(block: Block) -> Block:
    """`block`, which also adds the gradient of its weighted terms to the adjoint of the point."""
    build = Builder()
    weights = {group: weight_in_total(build, group) for group in groups_of(block)}
    counted = {group: build.truth(weight) for group, weight in weights.items()}
    return build.block + _Differentiator(block, weights, ir.POINT, counted=counted).region(block)


def differentiate_term(block: Block, value: Atom, *sources: Var) -> Block:
    """`block`, which also adds the gradient of `value` to the adjoints of the buffers `sources`."""
    whole = [*block, term := ir.Term(0, value)]
    return [stmt for stmt in _Differentiator(whole, {0: 1.0}, *sources).region(whole) if stmt is not term]


def differentiate_function(body: Block, sources: Sequence[Var]) -> tuple[Block, Block]:
    """The forward and the reverse sweep of a function, which starts with loads from its frame."""
    *computation, output = body
    assert isinstance(output, ir.Notify)
    there, back = _Differentiator(body, {}, *sources).block(computation)
    frames = {stmt.var for stmt in computation if isinstance(stmt, ir.Load) and stmt.buffer is ir.CONTEXT}
    again = [s for s in computation if isinstance(s, ir.Load) and (s.var in frames or s.buffer in frames)]
    defined = {stmt.var for stmt in ir.walk(there) if isinstance(stmt, ir.Definition)} - written_in(again)
    forward, reverse = Builder(), Builder()
    if needed := [var for var in mentioned_in(back) if var in defined]:
        forward.emit(ir.Store(output.buffer, 0, save_record(forward, needed, 0)))
        reverse.emit(ir.Load(record := ir.new_buffer("record", False), output.buffer, 0))
        load_record(reverse, needed, record)
    return [*there, *forward.block, output], [*again, *reverse.block, *back]


def _differentiable_reads(stmt: Stmt) -> Iterator[Atom]:
    match stmt:
        case ir.Let(_, Scalar(partials=partials), args):
            yield from (arg for arg, partial in zip(args, partials, strict=False) if partial)
        case ir.Let(_, op, args) if op != "detach":
            yield from args
        case ir.Load(buffer=source) | ir.Read(cell=source) | ir.Notify(None, source):
            yield source
        case ir.Call(operands=operands):
            yield from (ir.atom_of(operand) for _, operand in operands)
        case ir.Store(value=value) | ir.Update(value=value) | ir.Term(value=value):
            yield value
        case ir.Invoke(_, primitive, operands) if primitive.reverse:
            yield from (operand.buffer for operand in operands if isinstance(operand, ir.Dense))


def active_variables(block: Block, *sources: Var) -> set[Var]:
    """Those that depend on `sources`, and on which a term or an output depends."""
    edges = derivative_edges(block)
    return reached(sources, edges) & reached([_TARGET], [(b, a) for a, b in edges])


def derivative_edges(block: Block) -> list[tuple[Var, Var]]:
    """From each variable to those that take a derivative straight from it."""
    edges = []
    for stmt in ir.walk(block):
        results = (stmt.result,) if isinstance(stmt, ir.Invoke) else stmt.writes
        for result in (_TARGET,) if isinstance(stmt, ir.Term | ir.Notify) else results:
            if result.is_real or result.holds_reals:
                edges += [(read, result) for read in ir.variables(_differentiable_reads(stmt))]
    return edges


def _sole_groups(block: Block) -> dict[Var, int]:
    """For each variable that reaches the terms of exactly one group, that group."""
    sources: dict[Var, list[Var]] = defaultdict(list)
    pending: list[tuple[Var, int]] = []
    for stmt in ir.walk(block):
        reads = ir.variables(_differentiable_reads(stmt))
        if isinstance(stmt, ir.Term):
            pending += [(var, stmt.group) for var in reads]
        for result in stmt.writes:
            sources[result] += reads
    found: dict[Var, int] = {}
    shared = {ir.POINT}
    while pending:
        var, group = pending.pop()
        if var in shared or found.get(var) == group:
            continue
        if var in found:
            shared.add(var)
        found[var] = group
        pending += [(source, group) for source in sources[var]]
    shared = reached(shared, ((result, source) for result in sources for source in sources[result]))
    return {var: group for var, group in found.items() if var not in shared}


def _always_used(block: Block) -> set[Atom]:
    """The values that reach a term of their own block with no choice on the way."""
    found: set[Atom] = set()
    used: set[Atom] = set()
    for stmt in reversed(block):
        match stmt:
            case ir.Term(_, value):
                used.add(value)
            case ir.Let(var, op, args) if var in used:
                found.add(var)
                used.update(() if _may_drop(op) else args)
            case _:
                found.update(*map(_always_used, stmt.blocks))
    return found


def _may_drop(op: str | Scalar) -> bool:
    """Whether the result may be finite, and take nothing from an argument that has overflowed."""
    return op == "select" if isinstance(op, str) else op.name not in _NEVER_FLAT


def _scales(stmt: ir.Let) -> bool:
    """Whether a share of the adjoint is a product with something that may not be finite."""
    if stmt.op in ("*", "/"):
        factor = stmt.args[1]
        return not (isinstance(factor, float) and 0 < abs(factor) < math.inf)
    return isinstance(stmt.op, Scalar)


class _Differentiator:
    def __init__(
        self,
        block: Block,
        weights: Mapping[int, Atom],
        *sources: Var,
        counted: Mapping[int, Atom] | None = None,
    ) -> None:
        """`counted` says for each group whether its weight is other than zero. Without it they all are."""
        self._weights = weights
        self._counted = {var: counted[group] for var, group in _sole_groups(block).items()} if counted else {}
        self._active = active_variables(block, *sources)
        self._timeline, self._always_used = Timeline(block), _always_used(block)
        if counted:  # Where several groups use a value, only its adjoint tells whether any of them counts.
            self._always_used &= self._counted.keys()
        self._sizes = {stmt.var: stmt.size for stmt in ir.walk(block) if isinstance(stmt, ir.Allocate)}
        self._adjoints: dict[Var, Var] = {}

    def _adjoint(self, var: Var) -> Var:
        if var not in self._adjoints:
            self._adjoints[var] = Var(f"d_{var.name}" if var.name else "d", True)
        return self._adjoints[var]

    def _zeroed(self, variables: Iterator[Var]) -> Block:
        return [
            ir.Write(self._adjoint(var), 0.0) for var in variables if var in self._active and not var.memory
        ]

    def _is_region(self, stmt: Stmt) -> bool:
        # An early contribution to an adjoint would be credited to a later assignment, so none may follow.
        timeline = self._timeline
        return bool(stmt.blocks) and all(
            timeline.is_local(var, stmt) or timeline.is_settled(var, stmt)
            for var in mentioned_in([stmt])
            if var in self._active
        )

    def region(self, block: Block) -> Block:
        forward: Block = []
        sweeps = []
        owned: dict[Var, None] = {}
        for stmt in block:
            if self._is_region(stmt):
                forward.append(stmt.with_blocks(map(self.region, stmt.blocks)))
                continue
            there, back = self._statement(stmt)
            forward += there
            sweeps.append(back)
            owned.update((inner.cell, None) for inner in ir.walk([stmt]) if isinstance(inner, ir.Update))
            if isinstance(stmt, ir.Definition):
                owned[stmt.var] = None
        return self._zeroed(iter(owned)) + forward + [stmt for sweep in reversed(sweeps) for stmt in sweep]

    def block(self, block: Block) -> tuple[Block, Block]:
        pairs = [self._statement(stmt) for stmt in block]
        backward = [stmt for _, back in reversed(pairs) for stmt in back]
        if backward:
            backward = self._zeroed(stmt.var for stmt in block if isinstance(stmt, ir.Definition)) + backward
        return [stmt for there, _ in pairs for stmt in there], backward

    def _statement(self, stmt: Stmt) -> tuple[Block, Block]:
        """What `stmt` becomes on the way forward, and its reverse sweep."""
        if isinstance(stmt, ir.If):
            (then, then_back), (otherwise, otherwise_back) = map(self.block, stmt.blocks)
            back = [stmt.with_blocks([then_back, otherwise_back])] if then_back or otherwise_back else []
            return [stmt.with_blocks([then, otherwise])], back
        if isinstance(stmt, ir.For | ir.While):
            body, back = self.block(stmt.body)
            if not back:
                return [stmt.with_blocks([body])], []
            tape = Tape(stmt, body, back, self._timeline)
            return tape.linked() if isinstance(stmt, ir.While) else tape.indexed(self._is_ordered(stmt))
        if isinstance(stmt, ir.Solve) and stmt.for_slopes:
            return [replace(stmt, functions=(*stmt.functions[:-1], stmt.for_slopes))], []
        if not isinstance(stmt, ir.Term) and self._active.isdisjoint(stmt.writes):
            return [stmt], []
        if isinstance(stmt, ir.Allocate):
            return [replace(stmt, adjoint=True)], []
        if isinstance(stmt, ir.Call):
            return self._call(stmt)
        if isinstance(stmt, ir.Load) and stmt.var.memory:
            return [stmt], []
        if isinstance(stmt, ir.Invoke):
            return self._invocation(stmt)
        build = Builder(stmt.span)
        self._sweep(stmt, build)
        return [stmt], build.block

    def _is_ordered(self, loop: ir.For) -> bool:
        """Whether the reverse sweep must take the passes last to first."""
        looked_at = {stmt.cell for stmt in ir.walk(loop.body) if isinstance(stmt, ir.Read | ir.Write)}
        carried = looked_at & written_in(loop.body) & self._active
        return not has_separate_passes(loop) or not all(
            self._timeline.is_local(cell, loop) for cell in carried
        )

    def _credit(self, build: Builder, atom: Atom, amount: Atom) -> None:
        if isinstance(atom, Var) and atom in self._active and not atom.memory:
            build.emit(ir.Add(self._adjoint(atom), amount))

    def _if_counted(self, result: Var, sweep: Block) -> Block:
        return [ir.If(self._counted[result], sweep, [])] if result in self._counted else sweep

    def _passed(self, build: Builder, result: Var, source: Atom, amount: Atom) -> Atom:
        """What `source` receives of `amount`: nothing from a group that does not count, if others use it too."""
        if result in self._counted and source not in self._counted:
            return build.let("select", self._counted[result], amount, 0.0)
        return amount

    def _sweep(self, stmt: Stmt, build: Builder) -> None:
        match stmt:
            case ir.Term(group, value):
                self._credit(build, value, self._weights[group])
            case ir.Let(var, _, args):
                adjoint = build.read(self._adjoint(var))
                for position, arg in enumerate(args):
                    if arg in self._active and (amount := share(build, stmt, position, adjoint)) is not None:
                        if var not in self._always_used and _scales(stmt):
                            amount = build.let("select", build.let("==", adjoint, 0.0), 0.0, amount)
                        self._credit(build, arg, self._passed(build, var, arg, amount))
            case ir.Load(var, buffer, index):
                amount = self._passed(build, var, buffer, build.read(self._adjoint(var)))
                build.emit(ir.Store(buffer, index, amount, adjoint=True, add=True))
            case ir.Read(var, cell):
                self._credit(build, cell, self._passed(build, var, cell, build.read(self._adjoint(var))))
            case ir.Store(buffer, index, value):
                self._credit(
                    build, value, self._passed(build, buffer, value, build.load(buffer, index, adjoint=True))
                )
                if not stmt.first:
                    build.emit(ir.Store(buffer, index, 0.0, adjoint=True))
            case ir.Update(cell, value):
                self._credit(build, value, self._passed(build, cell, value, build.read(self._adjoint(cell))))
                if isinstance(stmt, ir.Write):
                    build.emit(ir.Write(self._adjoint(cell), 0.0))
            case _:
                raise InternalError(f"no derivative for {stmt}")

    def _copied(self, operand: ir.Dense, build: Builder, copies_back: Builder) -> ir.Dense:
        """A copy for a reverse sweep to read, whose adjoint then goes back to the original."""
        source, size = operand.buffer, build.multiply(*operand.sizes)
        copy, is_active = ir.new_buffer(f"{source.name}_then", source.holds_reals), source in self._active
        build.emit(ir.Allocate(copy, size, adjoint=is_active))
        with build.loop(size) as i:
            build.emit(ir.Store(copy, i, build.load(source, build.add(i, operand.offset))))
        with copies_back.loop(size if is_active else 0) as i:
            place, amount = copies_back.add(i, operand.offset), copies_back.load(copy, i, adjoint=True)
            copies_back.emit(ir.Store(source, place, amount, adjoint=True, add=True))
        return ir.Dense(copy, 0, operand.sizes)

    def _call(self, stmt: ir.Call) -> tuple[Block, Block]:
        """A container is copied if it changes later, or if the function would add to its adjoint under two names."""
        build, back = Builder(stmt.span), Builder(stmt.span)
        version = ir.Version(stmt.function, "forward", stmt.slots_in(self._active))
        back.emit(ir.CallReverse(replace(version, sweep="reverse"), stmt.var))
        operands, seen = [], set[Var]()
        for slot, operand in stmt.operands:
            if isinstance(operand, ir.Dense):
                source = operand.buffer
                if source in seen or not self._timeline.is_settled(source, stmt):
                    operand = self._copied(operand, build, back)
                seen |= {source} & self._active
            elif slot in version.active:
                self._credit(back, operand, back.load(stmt.var, slot, adjoint=True))
            operands.append((slot, operand))
        build.emit(replace(stmt, version=version, operands=tuple(operands)))
        return build.block, self._if_counted(stmt.var, back.block)

    def _invocation(self, stmt: ir.Invoke) -> tuple[Block, Block]:
        """A primitive's adjoint reads its arguments, so one that changes later is copied first."""
        build, copies_back = Builder(stmt.span), Builder(stmt.span)
        operands, active = [], 0
        for position, operand in enumerate(stmt.operands):
            if isinstance(operand, ir.Dense):
                active |= (operand.buffer in self._active) << position
                if not self._timeline.is_settled(operand.buffer, stmt):
                    operand = self._copied(operand, build, copies_back)
            operands.append(operand)
        build.emit(replace(stmt, operands=tuple(operands)))
        size = self._sizes[stmt.result]
        back = ir.InvokeReverse(
            stmt.primitive, tuple(operands), stmt.result, size, stmt.scratch, active, span=stmt.span
        )
        return build.block, self._if_counted(stmt.result, [back, *copies_back.block])


def share(build: Builder, stmt: ir.Let, position: int, adjoint: Atom) -> Atom | None:
    """What the argument at `position` receives of the result's adjoint."""
    args = stmt.args
    match stmt.op, position:
        case ("+", _) | ("-", 0):
            return adjoint
        case ("-", 1) | ("negate", 0):
            return build.let("negate", adjoint)
        case "*", _:
            return build.multiply(adjoint, args[1 - position])
        case "/", 0:
            return build.let("/", adjoint, args[1])
        case "/", 1:
            return build.let("negate", build.multiply(build.let("/", adjoint, args[1]), stmt.var))
        case "select", 1:
            return build.let("select", args[0], adjoint, 0.0)
        case "select", 2:
            return build.let("select", args[0], 0.0, adjoint)
        case Scalar() as entry, _:
            partial = _partial_derivative(build, entry, position, args, stmt.var)
            return None if partial is None else build.multiply(adjoint, partial)
    raise InternalError(f"no derivative for {stmt.op}")


def _partial_derivative(
    build: Builder, entry: Scalar, position: int, args: Sequence[Atom], value: Atom
) -> Atom | None:
    text = entry.partials[position] if position < len(entry.partials) else None
    if text is None:
        return None
    frame = library_frame(build, entry.name)
    atoms = {arg.name: atom for arg, atom in zip(entry.args, args, strict=True)}
    return build.real(scalar_formula(frame, text, {**atoms, "value": value}))
