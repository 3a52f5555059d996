"""The derivative of a block of IR along one direction, as IR that can be differentiated again.

`forward.py` is quicker for many first derivatives at once. This is for second and third ones.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace

from stanlite.compiler import ir
from stanlite.compiler.analysis import reached
from stanlite.compiler.autodiff.expansions import arguments_of, inlined, viewed, with_expansions
from stanlite.compiler.autodiff.reverse import active_variables, derivative_edges, share
from stanlite.compiler.builder import Builder
from stanlite.compiler.ir import Atom, Block, Stmt, Var
from stanlite.compiler.lowering.values import copy_into, dense, elementwise, stored
from stanlite.errors import InternalError, UnsupportedError
from stanlite.library.entries import UNKNOWN_SLOPE, Scalar


class SolverError(UnsupportedError):
    """A derivative beyond the first would have to pass through a solver."""


def along(block: Block, values: Sequence[Atom], directions: Mapping[Var, Atom]) -> tuple[Block, list[Atom]]:
    """`block`, which also finds how fast `values` change as each buffer or free variable moves in its direction.

    Each term becomes its own rate of change.
    """
    block, active = _prepared(block, [ir.Term(0, value) for value in values], *directions)
    tangents = _Tangents(active, directions)
    return tangents.block(block), list(map(tangents.of, values))


def _prepared(block: Block, ending: Block, *sources: Var) -> tuple[Block, set[Var]]:
    """As `with_expansions`, but a solver that `sources` reach is refused."""
    block, active = with_expansions(block, ending, *sources)
    if solvers := [stmt for stmt in ir.walk(block) if isinstance(stmt, ir.Solve)]:
        moving = reached(sources, derivative_edges(block))
        for stmt in solvers:
            if not moving.isdisjoint(ir.variables(stmt.reads)):
                raise _refusal(stmt, "a solver", SolverError)
    return block, active


def require_slopes(block: Block, value: Atom, *sources: Var) -> None:
    """Refuses a block in which the gradient of `value` needs a derivative that the library lacks."""
    pending, seen = [([*block, ir.Term(0, value)], sources)], set()
    while pending:
        body, given = pending.pop()
        active = active_variables(body, *given)
        for stmt in ir.walk(body):
            if isinstance(stmt, ir.Let) and stmt.var in active:
                _require_partials(stmt, active)
            elif isinstance(stmt, ir.Call) and stmt.var in active:
                function, slots = stmt.function, stmt.slots_in(active)
                if (function, slots) not in seen:
                    seen.add((function, slots))
                    whole = [*function.body, *(ir.Term(0, each) for each in function.results.values())]
                    pending.append((whole, tuple(function.parameters[slot] for slot in slots)))


def _require_partials(stmt: ir.Let, active: set[Var]) -> None:
    if isinstance(stmt.op, Scalar):
        for arg, partial in zip(stmt.args, stmt.op.partials, strict=False):
            if arg in active and partial == UNKNOWN_SLOPE:
                raise _refusal(stmt, f"`{stmt.op.name.partition('_slope')[0]}`")


def _refusal(stmt: Stmt, what: str, kind: type[UnsupportedError] = UnsupportedError) -> UnsupportedError:
    return kind(
        f"higher derivatives of {what} are needed here, and are not supported",
        stmt.span.location if stmt.span else None,
        "write it with other functions, or declare the latent values as parameters",
    )


def _with_tangents(function: ir.Function, moving: tuple[int, ...]) -> ir.Function:
    """Its frame is twice as long, and the second half holds the tangents of the first."""
    if moving in function.tangents:
        return function.tangents[moving]
    size, name = function.size, f"{function.name}_along_{sum(1 << slot for slot in moving):x}"
    made = function.tangents[moving] = ir.Function(name, size=2 * size, cost=function.cost)
    directions = {function.parameters[slot]: function.parameters[slot].twin() for slot in moving}
    made.parameters = function.parameters | {
        slot + size: directions[function.parameters[slot]] for slot in moving
    }
    build = Builder()
    build.block, tangents = along(function.body, list(function.results.values()), directions)
    made.results, made.containers = dict(function.results), dict(function.containers)
    for (slot, result), tangent in zip(function.results.items(), tangents, strict=True):
        if isinstance(result, Var) and result.holds_reals:
            sizes = made.containers[slot + size] = function.containers[slot]
            if not isinstance(tangent, Var):
                tangent = build.allocate(
                    "still", True, build.multiply(*map(function.results.__getitem__, sizes)), 0.0
                )
        elif not ir.is_real(result):
            continue
        made.results[slot + size] = tangent
    made.body = build.block
    return made


class _Tangents:
    def __init__(self, active: set[Var], directions: Mapping[Var, Atom]) -> None:
        self._active = active
        self._halves: dict[Var, int] = {}  # Of the frames of calls.
        self._known: dict[Var, Atom] = {**directions}
        self._build = Builder()

    def of(self, atom: Atom) -> Atom:
        return self._known[atom] if isinstance(atom, Var) and atom in self._active else 0.0

    def _shadow(self, var: Var) -> Var:
        """The variable that holds the tangent of a value, a cell or a buffer."""
        shadow = self._known.setdefault(var, replace(var, name=f"d_{var.name}".rstrip("_")))
        assert isinstance(shadow, Var)
        return shadow

    def block(self, block: Block) -> Block:
        build = self._build
        with build.nested() as result:
            for stmt in block:
                changed = stmt.with_blocks([self.block(inner) for inner in stmt.blocks])
                build.span = stmt.span
                if isinstance(stmt, ir.Call) and stmt.var in self._active:
                    self._call(stmt)
                    continue
                if isinstance(stmt, ir.Term):
                    build.emit(ir.Term(stmt.group, self.of(stmt.value)))
                    continue
                build.emit(changed)
                if not self._active.isdisjoint(stmt.writes):
                    self._statement(stmt)
        return result

    def _statement(self, stmt: Stmt) -> None:
        build = self._build
        match stmt:
            case ir.Let(var, "select", (condition, then, otherwise)):
                self._known[var] = build.let("select", condition, self.of(then), self.of(otherwise))
            case ir.Let(var, Scalar(name="pass_unless_zero") as entry, (guard, passed)):
                # A choice, not a product with zero: what it holds back is not finite.
                self._known[var] = build.let(entry, guard, self.of(passed))
            case ir.Let(var, _, args):
                _require_partials(stmt, self._active)
                shares = [share(build, stmt, i, self.of(x)) for i, x in enumerate(args) if x in self._active]
                self._known[var] = build.loose_sum(*(each for each in shares if each is not None))
            case ir.Load(var, frame, slot) if frame in self._halves:
                build.emit(ir.Load(self._shadow(var), frame, build.add(slot, self._halves[frame])))
            case ir.Load(var, buffer, index):
                build.emit(ir.Load(self._shadow(var), self._shadow(buffer), index))
            case ir.Read(var, cell):
                build.emit(ir.Read(self._shadow(var), self._shadow(cell)))
            case ir.Allocate(var, size, fill):
                build.emit(ir.Allocate(self._shadow(var), size, None if fill is None else 0.0))
            case ir.Store(buffer, _, value):
                build.emit(replace(stmt, buffer=self._shadow(buffer), value=self.of(value)))
            case ir.Update(cell, value):
                build.emit(replace(stmt, cell=self._shadow(cell), value=self.of(value)))
            case ir.Invoke():
                self._invocation(stmt)
            case _:
                raise InternalError(f"no derivative for {stmt}")

    def _call(self, stmt: ir.Call) -> None:
        if not stmt.function.cost:
            raise _refusal(stmt, "a recursion through a solver", SolverError)
        moving, half = stmt.slots_in(self._active), stmt.function.size
        tangents = [
            (
                slot + half,
                replace(x, buffer=self._shadow(x.buffer)) if isinstance(x, ir.Dense) else self.of(x),
            )
            for slot, x in stmt.operands
            if slot in moving
        ]
        version = ir.Version(_with_tangents(stmt.function, moving))
        self._build.emit(replace(stmt, version=version, operands=(*stmt.operands, *tangents)))
        self._halves[stmt.var] = half

    def _invocation(self, stmt: ir.Invoke) -> None:
        build, entry = self._build, stmt.primitive
        named, shape = arguments_of(build, stmt)
        named["value"] = viewed(build, ir.Dense(stmt.result, 0, shape), entry.result), entry.result
        shares = []
        for (name, type_), operand in zip(entry.params.items(), stmt.operands, strict=True):
            if isinstance(operand, ir.Dense) and operand.buffer in self._active:
                if name not in entry.tangents:
                    raise _refusal(stmt, f"the matrix operation `{entry.name}`")
                change = replace(operand, buffer=self._shadow(operand.buffer))
                named["change"] = viewed(build, change, type_), type_
                result = inlined(build, entry, f"return {entry.tangents[name]};", named)
                shares.append(stored(build, result, entry.result) if shape else result)
        place = dense(build, self._shadow(stmt.result), 0, shape, entry.result)
        copy_into(build, place, elementwise(build, build.add, *shares), entry.result, first=True)
