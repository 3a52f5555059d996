"""Hands a user's function, with the arguments that it is forwarded, to a solver of the runtime."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

from stanlite.compiler import ir
from stanlite.compiler.autodiff.forward import Mapping, on_rows, without_products
from stanlite.compiler.builder import Builder
from stanlite.compiler.ir import Atom, Var
from stanlite.compiler.layout import leaf_types
from stanlite.compiler.lowering import calls
from stanlite.compiler.lowering.frames import Argument, Frame, Part
from stanlite.compiler.lowering.values import (
    Computed,
    Stored,
    Value,
    as_atom,
    as_dense,
    as_grid,
    copied,
    copy_into,
    dense,
    element_count,
    from_leaves,
    leaves,
    settled,
    shape_of,
)
from stanlite.compiler.passes.exactness import keep_exact
from stanlite.compiler.passes.flattening import flatten
from stanlite.compiler.passes.invariants import hoist_invariants
from stanlite.compiler.passes.simplify import simplify
from stanlite.library.higher_order import TABLED
from stanlite.protocols import Status
from stanlite.syntax import ast
from stanlite.syntax.spans import NOWHERE
from stanlite.syntax.types import REAL, VECTOR, Type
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


def vector_buffer(build: Builder, arg: Argument) -> Var:
    """A buffer that starts with the argument's elements."""
    value = arg.value if arg.type.rank else Computed((1,), lambda _: as_atom(arg.value))
    if not (isinstance(value, Stored) and value.offset == 0 and value.strides == (1,)):
        value = copied(build, value, VECTOR)
    assert isinstance(value, Stored)
    return value.buffer


class Job:
    """The work of a solver on a state of size `n`, with functions that also take what is `forwarded`.

    Derivatives are taken in the buffer `inputs`: its first `seeded` elements are the caller's to fill, and the
    rest are the forwarded reals that vary.
    """

    def __init__(self, frame: Frame, forwarded: Sequence[Argument], n: Atom, seeded: Atom) -> None:
        build = frame.build
        self.frame, self.forwarded, self._n = frame, forwarded, n
        self.slots: dict[Var, int] = {}
        parts = [(arg, *leaf) for arg in forwarded for leaf in typed_leaves(arg)]
        starts: dict[int, Atom] = {}
        self.count = seeded
        for position, (arg, leaf, type_) in enumerate(parts):
            if arg.varies and not type_.is_int:
                starts[position] = self.count
                self.count = build.add(self.count, element_count(build, shape_of(leaf, type_)))
        self.has_parameters = bool(starts)
        self.inputs = build.allocate("inputs", True, self.count)
        lanes = build.let("quotient", build.add(self.count, LANES), LANES)
        self.width = 1 if self.count == 0 else build.multiply(lanes, LANES)

        self.leaves: list[ir.Dense | Atom] = []
        for position, (_, leaf, type_) in enumerate(parts):
            if position in starts:
                place = dense(build, self.inputs, starts[position], shape_of(leaf, type_), type_)
                copy_into(build, place, leaf, type_, first=True)
                self.leaves.append(ir.Dense(self.inputs, place.offset, place.shape))
            elif isinstance(leaf, int | float) or (isinstance(leaf, Var) and not leaf.is_real):
                self.leaves.append(leaf)
            else:
                self.leaves.append(as_dense(build, leaf, type_))

    def function(self, function: ast.Variable, *, jacobian: bool = False) -> ir.Subroutine:
        """It takes real scalars, then containers of size `n`, then what is forwarded, and gives one of either.

        Derivatives are in the job's directions; or for a `jacobian`, in each element of its containers.
        """
        inside, signature = CallbackBody(self), function.signature
        assert signature and self.frame.builtin
        build, inner = inside.build, inside.inner
        n, state, values = inner(self._n), ir.new_buffer("state", True), ir.new_buffer("values", True)
        sensitive = jacobian or self.width != 1
        args, containers = [], 0
        for position, type_ in enumerate(signature.params[: len(signature.params) - len(self.forwarded)]):
            if type_ == REAL:
                args.append(Argument(build.load(inside.scalars, position), REAL))
            else:
                args.append(
                    Argument(Stored(state, build.multiply(containers, n), (n,), (1,)), type_, sensitive)
                )
                containers += 1
        args += inside.forwarded(varying=not jacobian)

        value, place = calls.user_call(inside.frame, function, args), Stored(values, 0, (), ())
        if signature.result != REAL:
            words = f"`{function.name}` gives a result of size ", ", but the state has size "
            inside.frame.inside(*self.frame.builtin).require_shape(
                as_grid(value).shape, (n,), NOWHERE, *words
            )
            place = Stored(values, 0, (n,), (1,))
        copy_into(build, place, value, signature.result, first=True)
        build.emit(ir.Notify(None, values, 0))  # Or nothing would seem to need them.
        body = keep_exact(build.block, inside.frame.unit.written, ())
        *body, _ = simplify(hoist_invariants(flatten(without_products(body) if sensitive else body)))

        sizes = Builder()
        state_size = sizes.multiply(containers, n)
        width = sizes.add(state_size, 1) if jacobian else inner(self.width)
        count = inner(self.count) if self.has_parameters and not jacobian else 0
        mapping = Mapping(body, state, state_size, inside.captured(self.inputs), count, values, n)
        body = on_rows(mapping, inside.rows, inside.results, width)
        return inside.finished(function.name, [*sizes.block, *body, ir.Notify(None, inside.results, 0)])

    def run(
        self,
        routine: Callable[..., int],
        functions: Sequence[ir.Subroutine],
        *operands: Atom,
        size: Atom,
        for_slopes: ir.Subroutine | None = None,
    ) -> Run:
        """The routine's last operand is a table of `size` reals."""
        build = self.frame.build
        job = build.allocate("job", False, CAPTURED + len(self.slots))
        run = Run(Var("outcome", False), job, build.allocate("table", True, size))
        captured = tuple(self.slots)
        build.emit(
            ir.Solve(run.outcome, routine, tuple(functions), job, captured, operands, run.table, for_slopes)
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


class CallbackBody:
    """Where one of a job's functions is lowered. It reaches its caller's values through the job's ints."""

    def __init__(self, job: Job) -> None:
        self._job, self.build = job, Builder()
        self._ints = ir.new_buffer("job", False)
        self._twins: dict[Var, Var] = {}
        self.rows, self.results, self.scalars = (
            ir.new_buffer(name, True) for name in ("rows", "results", "scalars")
        )
        given = ((self.rows, ROWS), (self.results, RESULTS), (self.scalars, SCALARS))
        self._start: ir.Block = [ir.Load(self._ints, ir.CONTEXT, ARGUMENT)]
        self._start += [ir.Load(var, self._ints, slot) for var, slot in given]
        outer = job.frame.unit
        unit = replace(
            outer, build=self.build, totals=None, target=None, depth=self.inner(outer.depth), is_hot=True
        )
        unit.solver_depth = self.build.add(self.inner(outer.solver_depth), 1)
        self.frame = Frame(unit, callers=job.frame.callers)

    def captured(self, var: Var) -> Var:
        if var not in self._twins:
            slots = self._job.slots
            self._twins[var] = replace(var, is_boolean=False)
            slot = slots.setdefault(var, CAPTURED + len(slots))
            self._start.append(ir.Load(self._twins[var], self._ints, slot))
        return self._twins[var]

    def inner(self, atom: Atom) -> Atom:
        return self.captured(atom) if isinstance(atom, Var) else atom

    def _leaf(self, outside: ir.Dense | Atom, type_: Type) -> Value:
        if not isinstance(outside, ir.Dense):
            return self.inner(outside)
        buffer, shape = self.captured(outside.buffer), tuple(map(self.inner, outside.sizes))
        return settled(self.build, dense(self.build, buffer, self.inner(outside.offset), shape, type_))

    def forwarded(self, *, varying: bool) -> list[Argument]:
        supply, args = iter(self._job.leaves), []
        for arg in self._job.forwarded:
            value = from_leaves(arg.type, (self._leaf(next(supply), type_) for type_ in leaf_types(arg.type)))
            args.append(Argument(value, arg.type, arg.varies and varying))
        return args

    def finished(self, name: str, body: ir.Block) -> ir.Subroutine:
        known = self.frame.unit.subroutines
        subroutine = ir.Subroutine(f"{name}_{len(known)}", simplify([*self._start, *body]))
        known[id(subroutine)] = subroutine
        return subroutine
