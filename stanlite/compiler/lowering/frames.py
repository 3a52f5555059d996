"""The state of lowering: one `Unit` for the code being made, and a `Frame` for each inlined call."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeAlias

from stanlite.compiler import ir
from stanlite.compiler.builder import Builder
from stanlite.compiler.ir import Atom, Var
from stanlite.compiler.lowering.call_graph import CallGraph
from stanlite.compiler.lowering.joins import Join
from stanlite.compiler.lowering.packing import pack
from stanlite.compiler.lowering.values import Index, Value
from stanlite.compiler.messages import Site
from stanlite.compiler.weighting import times_or_zero, weight_in_total
from stanlite.protocols import Status
from stanlite.syntax import ast
from stanlite.syntax.spans import Span
from stanlite.syntax.types import INT, Signature, Type

# Words, or a value to print. An `Index` is printed as a list of sizes.
Part: TypeAlias = str | tuple[Value, Type]


@dataclass(frozen=True, slots=True)
class Argument:
    value: Value
    type: Type
    varies: bool = False


@dataclass(frozen=True, slots=True)
class Dispatch:
    """How calls are lowered. A call's body has expressions and statements, so those reach calls only through this."""

    call: Callable[[Frame, ast.Call], Value]
    builtin: Callable[[Frame, str, Signature, Sequence[Argument], Span], Value]  # On evaluated arguments.


@dataclass(slots=True)
class Unit:
    dispatch: Dispatch
    call_graph: CallGraph
    # An explained unit says why a check failed, and is run only to find that out.
    explained: bool = False
    requires_finite: bool = False  # A term that is not finite fails, to show which it is.
    sensitive: bool = True  # Solvers carry derivatives in what varies, which changes their steps, as in Stan.
    threads: int = 1  # How many are to divide the density.
    build: Builder = field(default_factory=Builder)
    sites: list[Site] = field(default_factory=list)
    mutable: set[Var] = field(default_factory=set)  # Buffers of variables that are assigned to.
    # Results of the comparisons and functions that the program itself writes, as against those inside built-ins.
    written: set[Atom] = field(default_factory=set)
    group_count: int = 0  # One more than the last group that has a term.
    totals: Mapping[int, Var] | None = None  # In a function, the sum of each group, for its caller.
    target: Var | None = None  # The weighted total so far, where the program looks at it.
    depth: Atom = 0  # Of the recursion.
    solver_depth: Atom = 0  # How many solvers are waiting for this code.
    is_hot: bool = False  # A solver's function or a site, in which a call would stop the best code.
    is_silent: bool = False  # It leaves out `print`.
    inlined: int = 0  # How many calls were lowered in their place.
    subroutines: dict[Hashable, Any] = field(default_factory=dict)

    def add_term(self, group: int, value: Atom) -> None:
        build, self.group_count = self.build, max(self.group_count, group + 1)
        build.emit(ir.Term(group, value) if self.totals is None else ir.Add(self.totals[group], value))
        if self.target:
            build.emit(ir.Add(self.target, times_or_zero(build, weight_in_total(build, group), value)))


@dataclass(frozen=True, slots=True)
class Binding:
    value: Value
    varies: bool = False  # Whether Stan's C++ would give it a differentiable type.


@dataclass(frozen=True, slots=True)
class LoopExits:
    skipping: Var  # Set when the rest of this pass is to be left out.
    going: Var | None  # Cleared to end the loop.


@dataclass(slots=True)
class Frame:
    unit: Unit
    variables: dict[str, Binding] = field(default_factory=dict)
    assigned: frozenset[str] = frozenset()
    drops_constants: bool = False
    locals_vary: bool = False
    builtin: tuple[str, Span] | None = None  # Inside the library: the user's call that led here.
    callers: tuple[ast.Function, ...] = ()
    is_in_loop: bool = False  # Of the user's code that it is inlined in.
    copies: int = 1  # How many there may be of this code, if all calls that lead to it are inlined.
    loops: list[LoopExits] = field(default_factory=list)
    result: Join | None = None
    returned: Var | None = None

    @property
    def build(self) -> Builder:
        return self.unit.build

    @property
    def repeats(self) -> bool:
        return self.is_in_loop or bool(self.loops)

    def inside(self, name: str, span: Span, **state: Any) -> Frame:
        """A frame for the library's text behind the built-in `name`."""
        return Frame(
            self.unit,
            builtin=self.builtin or (name, span),
            callers=self.callers,
            is_in_loop=self.repeats,
            copies=self.copies,
            **state,
        )

    def notify(self, span: Span, parts: Sequence[Part], status: Status | None) -> None:
        if self.builtin:
            name, span = self.builtin
            parts = [f"{name}: ", *parts]
        buffer, size = pack(self.build, [part for part in parts if not isinstance(part, str)])
        self.unit.sites.append(Site(span, tuple(p if isinstance(p, str) else p[1] for p in parts), status))
        self.build.emit(ir.Notify(len(self.unit.sites) - 1, buffer, size, status))

    def require(self, condition: Atom, status: Status, span: Span, *parts: Part) -> None:
        build = self.build
        if not self.unit.explained:
            build.check(condition, status)
        elif build.needs_check(condition):
            with build.when(build.let("not", condition)):
                self.notify(span, parts, status)

    def require_shape(self, found: Index, wanted: Index, span: Span, *words: str) -> None:
        """`words` go before, between and after the two shapes."""
        build = self.build
        same = build.all(*(build.let("==", a, b) for a, b in zip(found, wanted, strict=True)))
        if len(found) > 1:
            # An empty array has no inner sizes.
            empty = build.all(build.let("==", found[0], 0), build.let("==", wanted[0], 0))
            same = build.let("or", same, empty)
        before, between, *after = words
        self.require(same, Status.FATAL, span, before, *sizes(found), between, *sizes(wanted), *after)


def listed(atoms: Index, separator: str) -> list[Part]:
    parts: list[Part] = []
    for atom in atoms:
        parts += [separator, (atom, INT)]
    return parts[1:]


def sizes(shape: Index) -> list[Part]:
    return listed(shape, " x ")


def element_name(build: Builder, name: str, index: Index) -> list[Part]:
    return [f"{name}[", *listed(tuple(build.add(i, 1) for i in index), ", "), "]"] if index else [name]
