"""The loop IR: structured statements on scalars and flat buffers.

A `Var` plays one of three parts. A *value* is defined once, by `Let`, `Load`, `Read` or a loop. A *cell* is
a mutable scalar. A *buffer* is the offset of a stretch of memory that no other buffer overlaps. A value
defined in a branch may be read after it, but then means something only if that branch ran.
"""

from __future__ import annotations

from collections.abc import Callable, Container, Iterable, Iterator
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any, TypeAlias, cast

from stanlite.library.entries import Primitive, Scalar
from stanlite.protocols import Status
from stanlite.syntax.spans import Span


@dataclass(eq=False, slots=True)
class Var:
    name: str
    is_real: bool
    memory: str | None = None  # Of a buffer: the array that it points into.
    is_boolean: bool = False
    is_by_lane: bool = False  # Of a buffer: each pass of an innermost loop touches elements of its own.
    is_frame: bool = False  # Of a buffer of reals: it holds ints too, as their bits.

    @property
    def holds_reals(self) -> bool:
        return self.memory not in (None, "I", "S")

    def twin(self) -> Var:
        return replace(self)


Atom: TypeAlias = Var | int | float


def is_real(atom: Atom) -> bool:
    return atom.is_real if isinstance(atom, Var) else isinstance(atom, float)


def new_buffer(name: str, reals: bool) -> Var:
    return Var(name, False, "R" if reals else "I")


def new_frame(name: str) -> Var:
    return Var(name, False, "R", is_frame=True)


# Buffers that exist before a function starts.
INPUT_REALS, INPUT_INTS = new_buffer("", True), new_buffer("", False)
SAVED_REALS, SAVED_INTS = new_buffer("saved", True), new_buffer("saved_ints", False)
POINT, WEIGHTS, TERMS = Var("", False, "point"), Var("", False, "weights"), Var("", False, "terms")
GROUP_WEIGHTS = new_buffer("group_weights", True)  # For each group in turn: in the prior, in the likelihood.
CONTEXT = Var("", False, "S")
GIVEN = (CONTEXT, INPUT_REALS, INPUT_INTS, SAVED_REALS, SAVED_INTS, POINT, WEIGHTS, GROUP_WEIGHTS, TERMS)

JACOBIAN = -1  # The group of the Jacobian's terms. A program's own groups count from 0.


@dataclass(eq=False, slots=True)
class Stmt:
    span: Span | None = field(default=None, kw_only=True)  # The user's statement that this came from.

    @property
    def reads(self) -> tuple[Atom, ...]:
        """What this statement itself uses, apart from the blocks inside it."""
        return ()

    @property
    def writes(self) -> tuple[Var, ...]:
        return ()

    @property
    def blocks(self) -> tuple[Block, ...]:
        return ()

    @property
    def has_effect(self) -> bool:
        """Whether it matters even if nothing reads what it writes."""
        return False

    def with_blocks(self, blocks: Iterable[Block]) -> Stmt:
        return self


Block: TypeAlias = list[Stmt]


@dataclass(eq=False, slots=True)
class Definition(Stmt):
    var: Var

    @property
    def writes(self) -> tuple[Var, ...]:
        return (self.var,)


@dataclass(eq=False, slots=True)
class Let(Definition):
    """An operator of `operators.py`, or a table entry with a runtime routine."""

    op: str | Scalar
    args: tuple[Atom, ...]

    @property
    def reads(self) -> tuple[Atom, ...]:
        return self.args

    @property
    def has_effect(self) -> bool:
        return isinstance(self.op, Scalar) and self.op.random


@dataclass(eq=False, slots=True)
class Load(Definition):
    buffer: Var
    index: Atom
    adjoint: bool = False

    @property
    def reads(self) -> tuple[Atom, ...]:
        return (self.buffer, self.index)


@dataclass(eq=False, slots=True)
class Read(Definition):
    cell: Var

    @property
    def reads(self) -> tuple[Atom, ...]:
        return (self.cell,)


@dataclass(eq=False, slots=True)
class Allocate(Definition):
    size: Atom
    fill: Atom | None = None
    adjoint: bool = False  # Whether the buffer's adjoints start at zero.

    @property
    def reads(self) -> tuple[Atom, ...]:
        return (self.size,)


@dataclass(eq=False, slots=True)
class Store(Stmt):
    buffer: Var
    index: Atom
    value: Atom
    first: bool = False  # Nothing was stored in this element before.
    adjoint: bool = False
    add: bool = False

    @property
    def reads(self) -> tuple[Atom, ...]:
        return (self.index, self.value)

    @property
    def writes(self) -> tuple[Var, ...]:
        return (self.buffer,)

    @property
    def has_effect(self) -> bool:
        return self.adjoint or self.buffer in GIVEN


@dataclass(eq=False, slots=True)
class Update(Stmt):
    cell: Var
    value: Atom

    @property
    def reads(self) -> tuple[Atom, ...]:
        return (self.value,)

    @property
    def writes(self) -> tuple[Var, ...]:
        return (self.cell,)


@dataclass(eq=False, slots=True)
class Write(Update):
    pass


@dataclass(eq=False, slots=True)
class Add(Update):
    """Adds to a real cell. The sum may be reordered unless it is `ordered`, as those that a program writes are."""

    ordered: bool = False


def is_free_sum(stmt: Stmt) -> bool:
    """Whether it adds to a sum whose order does not matter."""
    return isinstance(stmt, Add) and not stmt.ordered


@dataclass(eq=False, slots=True)
class Effect(Stmt):
    @property
    def has_effect(self) -> bool:
        return True


@dataclass(eq=False, slots=True)
class Term(Effect):
    """Adds to the sum of a group of terms."""

    group: int
    value: Atom

    @property
    def reads(self) -> tuple[Atom, ...]:
        return (self.value,)


@dataclass(eq=False, slots=True)
class Keep(Effect):
    """Carries a value through the passes, for the caller to take out again. It is never emitted."""

    value: Atom

    @property
    def reads(self) -> tuple[Atom, ...]:
        return (self.value,)


@dataclass(eq=False, slots=True)
class Check(Effect):
    """Ends the run with `status` unless `condition` holds. Only fatal checks guard memory."""

    condition: Atom
    status: Status

    @property
    def reads(self) -> tuple[Atom, ...]:
        return (self.condition,)


@dataclass(eq=False, slots=True)
class Notify(Effect):
    """Hands `size` reals to Python, for the message numbered `site` or, with no site, as the outputs."""

    site: int | None
    buffer: Var
    size: Atom
    status: Status | None = None  # With which the run then ends.
    answers: bool = False  # Python writes to the buffer, and does nothing else.

    @property
    def writes(self) -> tuple[Var, ...]:
        return (self.buffer,) if self.answers else ()

    @property
    def has_effect(self) -> bool:
        return not self.answers

    @property
    def reads(self) -> tuple[Atom, ...]:
        return (self.buffer, self.size)


@dataclass(eq=False, slots=True)
class Dense:
    """A whole container as a routine takes it."""

    buffer: Var
    offset: Atom
    sizes: tuple[Atom, ...]


def atom_of(operand: Atom | Dense) -> Atom:
    return operand.buffer if isinstance(operand, Dense) else operand


def _operand_atoms(operands: Iterable[Atom | Dense]) -> Iterator[Atom]:
    for operand in operands:
        if isinstance(operand, Dense):
            yield from (operand.buffer, operand.offset, *operand.sizes)
        else:
            yield operand


@dataclass(eq=False, slots=True)
class Invoke(Stmt):
    """Runs a primitive, which fills `result` and `scratch`."""

    failed: Var
    primitive: Primitive
    operands: tuple[Atom | Dense, ...]
    result: Var
    scratch: Var

    @property
    def reads(self) -> tuple[Atom, ...]:
        return (*_operand_atoms(self.operands), self.result, self.scratch)

    @property
    def writes(self) -> tuple[Var, ...]:
        return (self.failed, self.result, self.scratch)


@dataclass(eq=False, slots=True)
class InvokeReverse(Effect):
    """Runs a primitive's adjoint, unless that of its result is zero in all `size` elements."""

    primitive: Primitive
    operands: tuple[Atom | Dense, ...]
    result: Var
    size: Atom
    scratch: Var
    active: int

    @property
    def reads(self) -> tuple[Atom, ...]:
        return (*_operand_atoms(self.operands), self.result, self.size, self.scratch)


@dataclass(eq=False)
class Subroutine:
    """Code that is emitted by itself. One that is no `Function` is for a solver to call."""

    name: str
    body: Block = field(default_factory=list)


@dataclass(frozen=True, slots=True)
class Summary:
    """What a function's own statements do."""

    callees: tuple[Function, ...]
    has_loop: bool  # Or a matrix operation.
    is_pure: bool  # It reads only its arguments, and does nothing but give results or fail.


@dataclass(eq=False)
class Function(Subroutine):
    """A user's function. It meets its caller in a frame of `size` reals, by whose slots all else is keyed.

    A container passes as its buffer, with its sizes in slots of their own. The function never changes one that it is
    given, and those that it gives are new. Slot 0 says where a forward sweep left what the reverse one needs.
    """

    size: int = 0
    parameters: dict[int, Var] = field(default_factory=dict)
    results: dict[int, Atom] = field(default_factory=dict)
    containers: dict[int, tuple[int, ...]] = field(
        default_factory=dict
    )  # Among the results, with their sizes.
    cost: int = 0  # Of a copy. It is 0 until the body is whole.
    tangents: dict[tuple[int, ...], Function] = field(default_factory=dict)  # By the parameters that move.

    @cached_property
    def summary(self) -> Summary:
        inside = list(walk(self.body))
        acts = any(
            (stmt.has_effect and not fails(stmt) and not isinstance(stmt, Call))
            or (isinstance(stmt, Load) and stmt.buffer in GIVEN)
            for stmt in inside
        )
        callees = dict.fromkeys(stmt.function for stmt in inside if isinstance(stmt, Call))
        return Summary(tuple(callees), any(isinstance(stmt, Loop | Invoke) for stmt in inside), not acts)

    @cached_property
    def _reached(self) -> set[Function]:
        found: set[Function] = set()
        pending = list(self.summary.callees)
        while pending:
            if (function := pending.pop()) not in found:
                found.add(function)
                pending += function.summary.callees
        return found

    @property
    def is_recursive(self) -> bool:
        return self in self._reached

    @cached_property
    def is_pure(self) -> bool:
        return all(function.summary.is_pure for function in (self, *self._reached))


@dataclass(frozen=True, slots=True)
class Version:
    subroutine: Subroutine
    sweep: str = "value"  # Or "forward", which keeps what "reverse" needs.
    active: tuple[int, ...] = ()  # The slots of the parameters that are to receive adjoints.


@dataclass(eq=False, slots=True)
class Call(Definition):
    """Makes a frame, puts each operand in its slot, and runs a function. Loads from the frame give the results."""

    version: Version
    operands: tuple[tuple[int, Atom | Dense], ...]
    is_checked: bool = False  # It is pure, and known not to fail.

    @property
    def function(self) -> Function:
        assert isinstance(self.version.subroutine, Function)
        return self.version.subroutine

    @property
    def reads(self) -> tuple[Atom, ...]:
        return tuple(_operand_atoms(operand for _, operand in self.operands))

    @property
    def has_effect(self) -> bool:
        return not self.is_checked

    def slots_in(self, variables: Container[Atom]) -> tuple[int, ...]:
        """Those whose scalar or buffer is among `variables`."""
        return tuple(slot for slot, operand in self.operands if atom_of(operand) in variables)


@dataclass(eq=False, slots=True)
class CallReverse(Effect):
    """Passes on the adjoints of a call's results: to its containers, and for its scalars to their slots."""

    version: Version
    frame: Var

    @property
    def reads(self) -> tuple[Atom, ...]:
        return (self.frame,)


def fails(stmt: Stmt) -> bool:
    """Whether its only effect is that it may end the run."""
    return isinstance(stmt, Check) or (isinstance(stmt, Notify) and stmt.status is not None)


@dataclass(eq=False, slots=True)
class Solve(Definition):
    """Runs a solver of the runtime, which calls `functions` and fills `table`. No derivative flows through it.

    The functions find what they have `captured` in the ints of `job`. The variable is 0, or names a failure.
    """

    routine: Callable[..., int]
    functions: tuple[Subroutine, ...]
    job: Var
    captured: tuple[Var, ...]
    operands: tuple[Atom, ...]
    table: Var
    for_slopes: Subroutine | None = None  # Replaces the last function in code that is differentiated.

    @property
    def reads(self) -> tuple[Atom, ...]:
        return (self.job, *self.captured, *self.operands, self.table)

    @property
    def writes(self) -> tuple[Var, ...]:
        return (self.var, self.job, self.table)

    @property
    def has_effect(self) -> bool:
        return True


def calls_in(block: Iterable[Stmt]) -> Iterator[Version]:
    """With those that solvers make."""
    for stmt in walk(block):
        if isinstance(stmt, Call | CallReverse):
            yield stmt.version
        elif isinstance(stmt, Solve):
            yield from map(Version, stmt.functions)


@dataclass(eq=False, slots=True)
class If(Stmt):
    condition: Atom
    then: Block
    otherwise: Block

    @property
    def reads(self) -> tuple[Atom, ...]:
        return (self.condition,)

    @property
    def blocks(self) -> tuple[Block, ...]:
        return (self.then, self.otherwise)

    def with_blocks(self, blocks: Iterable[Block]) -> Stmt:
        then, otherwise = blocks
        return If(self.condition, then, otherwise, span=self.span)


@dataclass(eq=False, slots=True)
class Loop(Stmt):
    body: Block

    @property
    def blocks(self) -> tuple[Block, ...]:
        return (self.body,)

    def with_blocks(self, blocks: Iterable[Block]) -> Stmt:
        (body,) = blocks
        return replace(self, body=body)


@dataclass(eq=False, slots=True)
class For(Loop):
    """`index` takes the values from `start` up to, and without, `stop`."""

    index: Var
    start: Atom
    stop: Atom
    backward: bool = False
    separate: bool = False  # Its maker knows that no pass touches memory that another writes.

    @property
    def reads(self) -> tuple[Atom, ...]:
        return (self.start, self.stop)

    @property
    def writes(self) -> tuple[Var, ...]:
        return (self.index,)

    def with_blocks(self, blocks: Iterable[Block]) -> Stmt:
        (body,) = blocks
        return For(body, self.index, self.start, self.stop, self.backward, self.separate, span=self.span)


@dataclass(eq=False, slots=True)
class While(Loop):
    """Repeats as long as the cell `going` is not zero."""

    going: Var

    @property
    def reads(self) -> tuple[Atom, ...]:
        return (self.going,)


def walk(block: Iterable[Stmt]) -> Iterator[Stmt]:
    """Every statement in order, each before those inside it."""
    pending = [iter(block)]
    while pending:
        for stmt in pending[-1]:
            yield stmt
            if blocks := stmt.blocks:
                pending.extend(map(iter, reversed(blocks)))
                break
        else:
            pending.pop()


def variables(atoms: Iterable[Atom]) -> list[Var]:
    return [atom for atom in atoms if type(atom) is Var]


_PLAIN = frozenset((bool, int, float, str))
_FIELD_NAMES: dict[type, tuple[str, ...]] = {}


def substituted(stmt: Stmt, change: Callable[[Var], Atom], deep: bool = False) -> Stmt:
    """A copy with `change` applied to each variable that it mentions; with `deep`, in its blocks too."""
    kind = type(stmt)
    if kind is Let:  # Half of all statements.
        assert isinstance(stmt, Let)
        args = tuple([change(arg) if type(arg) is Var else arg for arg in stmt.args])
        return Let(cast(Var, change(stmt.var)), stmt.op, args, span=stmt.span)
    if kind not in _FIELD_NAMES:
        _FIELD_NAMES[kind] = tuple(each.name for each in fields(stmt) if each.name != "span")
    return kind(*[_changed(getattr(stmt, name), change, deep) for name in _FIELD_NAMES[kind]], span=stmt.span)


def _changed(item: Any, change: Callable[[Var], Atom], deep: bool) -> Any:
    """Not a closure: one that calls itself is a cycle, which the collector must find for each statement."""
    if type(item) is Var:
        return change(item)
    if type(item) in _PLAIN:
        return item
    if isinstance(item, tuple):
        return tuple([_changed(member, change, deep) for member in item])
    if isinstance(item, Dense):
        return Dense(*_changed((item.buffer, item.offset, item.sizes), change, deep))
    if deep and isinstance(item, list):
        return [substituted(inner, change, deep) for inner in item]
    return item
