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
    tangents = _Tangents(active, directions, {})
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
            elif isinstance(stmt, ir.Call) and stmt.var in active and stmt.subroutine not in seen:
                seen.add(stmt.subroutine)
                pending.append((stmt.subroutine.body, (stmt.subroutine.argument,)))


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


def _paired(build: Builder, buffer: Var, shadow: Var | None, size: Atom) -> Var:
    """What a recursive function takes or gives: a spare word, the size, the values, and their tangents."""
    pair = build.allocate("paired", True, build.add(size, size, 2), 0.0)
    build.emit(ir.Store(pair, 1, build.real(size)))
    for source, start in ((buffer, 2), (shadow, build.add(size, 2))):
        if source:
            with build.loop(size) as i:
                build.emit(ir.Store(pair, build.add(start, i), build.load(source, i), first=True))
    return pair


def _unpair(build: Builder, pair: Var, buffer: Var, shadow: Var) -> None:
    size = build.let("whole", build.load(pair, 1))
    for half, start in ((buffer, 2), (shadow, build.add(size, 2))):
        build.emit(ir.Allocate(half, size))
        with build.loop(size) as i:
            build.emit(ir.Store(half, i, build.load(pair, build.add(start, i)), first=True))


class _Tangents:
    def __init__(
        self, active: set[Var], directions: Mapping[Var, Atom], versions: dict[ir.Subroutine, ir.Subroutine]
    ) -> None:
        self._active, self._versions = active, versions
        self._sizes: dict[Var, Atom] = {}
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
            case ir.Load(var, buffer, index):
                build.emit(ir.Load(self._shadow(var), self._shadow(buffer), index))
            case ir.Read(var, cell):
                build.emit(ir.Read(self._shadow(var), self._shadow(cell)))
            case ir.Allocate(var, size, fill):
                self._sizes[var] = size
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
        build, result = self._build, ir.new_buffer("paired", True)
        given = _paired(build, stmt.argument, self._shadow(stmt.argument), self._sizes[stmt.argument])
        build.emit(ir.Call(result, self._version_of(stmt.subroutine), given))
        _unpair(build, result, stmt.var, self._shadow(stmt.var))

    def _version_of(self, function: ir.Subroutine) -> ir.Subroutine:
        if function not in self._versions:
            version = ir.Subroutine(f"{function.name}_tangent", ir.new_buffer("paired", True))
            self._versions[function] = version
            start, *body, output = function.body
            assert isinstance(start, ir.Load) and isinstance(output, ir.Notify)
            body, active = _prepared(body, [output], function.argument)
            inner, build = _Tangents(active, {}, self._versions), Builder()
            build.emit(replace(start, var=version.argument))
            _unpair(build, version.argument, function.argument, inner._shadow(function.argument))
            build.block += inner.block(body)
            shadow = inner._shadow(output.buffer) if output.buffer in active else None
            result = _paired(build, output.buffer, shadow, output.size)
            build.emit(ir.Notify(None, result, build.add(output.size, output.size, 2)))
            version.body = build.block
        return self._versions[function]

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
