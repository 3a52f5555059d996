"""Hands a user's function, with the arguments that it is forwarded, to a solver of the runtime."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

from stanlite.compiler import ir
from stanlite.compiler.builder import Builder
from stanlite.compiler.forward import Mapping, on_rows, without_products
from stanlite.compiler.ir import Atom, Var
from stanlite.compiler.layout import leaf_types
from stanlite.compiler.lowering import calls
from stanlite.compiler.lowering.calls import Argument
from stanlite.compiler.lowering.frames import Frame, Part
from stanlite.compiler.lowering.values import (
    Stored,
    Value,
    as_dense,
    as_grid,
    copy_into,
    dense,
    element_count,
    from_leaves,
    leaves,
    settled,
    shape_of,
)
from stanlite.compiler.passes.flattening import flatten
from stanlite.compiler.passes.invariants import hoist_invariants
from stanlite.compiler.passes.simplify import simplify
from stanlite.library.higher_order import TABLED
from stanlite.protocols import Status
from stanlite.syntax import ast
from stanlite.syntax.spans import NOWHERE
from stanlite.syntax.types import REAL, Type
from stanlite_runtime.context import ARGUMENT, CAPTURED, RESULTS, ROWS, SCALARS
from stanlite_runtime.solvers.jobs import LANES


@dataclass(frozen=True, slots=True)
class Run:
    """A solver's call."""

    outcome: Var
    job: Var
    table: Var


def typed_leaves(arg: Argument) -> Iterator[tuple[Value, Type]]:
    return zip(leaves(arg.value), leaf_types(arg.type), strict=True)


class Job:
    """The function takes real scalars, then containers of size `n`, then what is `forwarded`.

    It gives a real, or a container of size `n`. Derivatives are taken in the buffer `inputs`: its first `seeded`
    elements are the caller's to fill, and the rest are the forwarded reals that vary.
    """

    def __init__(
        self, frame: Frame, function: ast.Variable, forwarded: Sequence[Argument], n: Atom, seeded: Atom
    ) -> None:
        build = frame.build
        self.frame, self._function, self._forwarded, self._n = frame, function, forwarded, n
        self._slots: dict[Var, int] = {}
        parts = [(arg, *leaf) for arg in forwarded for leaf in typed_leaves(arg)]
        starts: dict[int, Atom] = {}
        self.count = seeded
        for position, (arg, leaf, type_) in enumerate(parts):
            if arg.varies and not type_.is_int:
                starts[position] = self.count
                self.count = build.add(self.count, element_count(build, shape_of(leaf, type_)))
        self._has_parameters = bool(starts)
        self.inputs = build.allocate("inputs", True, self.count)
        lanes = build.let("quotient", build.add(self.count, LANES), LANES)
        self.width = 1 if self.count == 0 else build.multiply(lanes, LANES)

        self._leaves: list[ir.Dense | Atom] = []
        for position, (_, leaf, type_) in enumerate(parts):
            if position in starts:
                place = dense(build, self.inputs, starts[position], shape_of(leaf, type_), type_)
                copy_into(build, place, leaf, type_, first=True)
                self._leaves.append(ir.Dense(self.inputs, place.offset, place.shape))
            elif isinstance(leaf, int | float) or (isinstance(leaf, Var) and not leaf.is_real):
                self._leaves.append(leaf)
            else:
                self._leaves.append(as_dense(build, leaf, type_))

    def function(self, *, jacobian: bool = False) -> ir.Subroutine:
        """In the job's directions; or for a `jacobian`, with a column for each element of its containers."""
        outer, signature, build = self.frame, self._function.signature, Builder()
        assert signature and outer.builtin
        job, rows, results, scalars = (
            ir.new_buffer(name, name != "job") for name in ("job", "rows", "results", "scalars")
        )
        start: ir.Block = [ir.Load(job, ir.CONTEXT, ARGUMENT)]
        start += [
            ir.Load(var, job, slot) for var, slot in ((rows, ROWS), (results, RESULTS), (scalars, SCALARS))
        ]
        twins: dict[Var, Var] = {}

        def captured(var: Var) -> Var:
            if var not in twins:
                twins[var] = replace(var, is_boolean=False)
                start.append(
                    ir.Load(twins[var], job, self._slots.setdefault(var, CAPTURED + len(self._slots)))
                )
            return twins[var]

        def inner(atom: Atom) -> Atom:
            return captured(atom) if isinstance(atom, Var) else atom

        def leaf(outside: ir.Dense | Atom, type_: Type) -> Value:
            if not isinstance(outside, ir.Dense):
                return inner(outside)
            shape = tuple(map(inner, outside.sizes))
            return settled(build, dense(build, captured(outside.buffer), inner(outside.offset), shape, type_))

        n, state, values = inner(self._n), ir.new_buffer("state", True), ir.new_buffer("values", True)
        sensitive = jacobian or self.width != 1
        args, containers = [], 0
        for position, type_ in enumerate(signature.params[: len(signature.params) - len(self._forwarded)]):
            if type_ == REAL:
                args.append(Argument(build.load(scalars, position), REAL))
            else:
                args.append(
                    Argument(Stored(state, build.multiply(containers, n), (n,), (1,)), type_, sensitive)
                )
                containers += 1
        supply = iter(self._leaves)
        for arg in self._forwarded:
            value = from_leaves(arg.type, (leaf(next(supply), type_) for type_ in leaf_types(arg.type)))
            args.append(Argument(value, arg.type, arg.varies and not jacobian))

        unit = replace(outer.unit, build=build, totals=None, weights=(), depth=inner(outer.unit.depth))
        frame = Frame(unit, callers=outer.callers)
        value, place = calls.user_call(frame, self._function, args), Stored(values, 0, (), ())
        if signature.result != REAL:
            words = f"`{self._function.name}` gives a result of size ", ", but the state has size "
            frame.inside(*outer.builtin).require_shape(as_grid(value).shape, (n,), NOWHERE, *words)
            place = Stored(values, 0, (n,), (1,))
        copy_into(build, place, value, signature.result, first=True)
        build.emit(ir.Notify(None, values, 0))  # Or nothing would seem to need them.
        *body, _ = simplify(
            hoist_invariants(flatten(without_products(build.block) if sensitive else build.block))
        )

        sizes = Builder()
        state_size = sizes.multiply(containers, n)
        width = sizes.add(state_size, 1) if jacobian else inner(self.width)
        count = inner(self.count) if self._has_parameters and not jacobian else 0
        mapping = Mapping(body, state, state_size, captured(self.inputs), count, values, n)
        body = [*start, *sizes.block, *on_rows(mapping, rows, results, width), ir.Notify(None, results, 0)]
        subroutine = ir.Subroutine(f"{self._function.name}_{len(unit.subroutines)}", job, simplify(body))
        unit.subroutines[id(subroutine)] = subroutine
        return subroutine

    def run(
        self, routine: Callable[..., int], functions: Sequence[ir.Subroutine], *operands: Atom, size: Atom
    ) -> Run:
        """The routine's last operand is a table of `size` reals."""
        build = self.frame.build
        job = build.allocate("job", False, CAPTURED + len(self._slots))
        run = Run(Var("outcome", False), job, build.allocate("table", True, size))
        build.emit(
            ir.Solve(run.outcome, routine, tuple(functions), job, tuple(self._slots), operands, run.table)
        )
        return run

    def reject_if(self, run: Run, failure: int, *parts: Part) -> None:
        self.frame.require(self.frame.build.let("!=", run.outcome, failure), Status.REJECTED, NOWHERE, *parts)

    def result(self, run: Run, shape: tuple[Atom, ...], type_: Type) -> Value:
        """The values in the table, through which derivatives flow back to the inputs."""
        build = self.frame.build
        if self.width == 1:
            return settled(build, dense(build, run.table, 0, shape, type_))
        count = element_count(build, shape)
        values, scratch = build.allocate("solution", True, count), build.allocate("scratch", True, 0)
        operands = ir.Dense(run.table, 0, (count, self.width)), ir.Dense(self.inputs, 0, (self.count,))
        build.emit(ir.Invoke(Var("failed", False), TABLED, operands, values, scratch))
        return settled(build, dense(build, values, 0, shape, type_))
