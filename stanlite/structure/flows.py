"""What reaches a value, and the records that the dependence analysis leaves."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import NamedTuple

from stanlite.syntax.ast import Expr, Role, TargetAdd, Tilde
from stanlite.syntax.spans import Span

Names = frozenset[str]
Context = tuple[int, ...]  # The identities of the user-function calls that lead to a place.
Key = tuple[int, Context]  # A node's identity, in one context.
Keys = frozenset[Key]


class Flow(NamedTuple):
    """The variables behind a value. Data include transformed data."""

    values: Names = frozenset()  # Data whose values enter the arithmetic.
    bulk: Names = frozenset()  # Those that are containers, and were not reduced to a summary first.
    shifts: Names = frozenset()  # Those of the bulk that are added to parameters, as in a residual.
    steering: Names = frozenset()  # Data that choose: indexes, conditions and loop bounds.
    sizes: Names = frozenset()  # Data of which only the size is read.
    parameters: Names = frozenset()
    placed: Names = frozenset()  # Parameters that were only copied, or put through functions of one argument.
    computed: bool = False  # More than copies of data and parameters.
    densities: Keys = frozenset()
    bent: Names = (
        frozenset()
    )  # Parameters that enter non-linearly, and data that parameters do more than shift.

    def join(self, other: Flow) -> Flow:
        if other is NOTHING or other is self:
            return self
        if self is NOTHING:
            return other
        return Flow._make([mine | theirs for mine, theirs in zip(self, other, strict=True)])  # type: ignore[operator]

    def as_choice(self) -> Flow:
        """What a value passes on when it only picks among others."""
        if self is NOTHING:
            return self
        return Flow(steering=self.values | self.steering, sizes=self.sizes, parameters=self.parameters)

    def as_bent(self, parameters_too: bool = True) -> Flow:
        if not self.parameters:
            return self
        return self._replace(
            bent=self.bent | self.values | (self.parameters if parameters_too else frozenset())
        )

    def as_computed(self) -> Flow:
        return self._replace(placed=frozenset(), computed=True)


NOTHING = Flow()


@dataclass(frozen=True, slots=True)
class DensityCall:
    """A `~`, or a call of a density or a CDF. `owner` is the user's density whose body holds it."""

    span: Span
    family: str
    is_cdf: bool
    user_defined: bool
    variate: Expr
    args: tuple[Expr, ...]
    of: Flow
    given: Flow
    control: Flow
    statement: Key
    owner: Key | None


@dataclass(frozen=True, slots=True)
class Term:
    """A summand: one density, a non-linear function of densities, or a statement's density-free part."""

    span: Span
    flow: Flow
    control: Flow
    statement: Key
    owner: Key | None
    loop: Key | None  # The innermost loop around it.


@dataclass(frozen=True, slots=True)
class Increment:
    """A statement that adds to `target`."""

    statement: Tilde | TargetAdd
    terms: Keys


@dataclass(slots=True)
class Dependence:
    densities: dict[Key, DensityCall] = field(default_factory=dict)
    terms: dict[Key, Term] = field(default_factory=dict)
    increments: dict[Key, Increment] = field(default_factory=dict)
    # The terms that each expression adds up, and the expressions that are sums in their own right.
    summands: dict[Key, Keys] = field(default_factory=dict)
    sums: set[Key] = field(default_factory=set)
    jacobians: dict[Span, Flow] = field(default_factory=dict)  # What `jacobian +=` adds.
    opaque: set[Key] = field(default_factory=set)  # Assignments that leave something other than a sum.
    variables: dict[str, Flow] = field(default_factory=dict)  # As the model block finds them.
    # Places that the analysis cannot follow, with the reason.
    obscure: dict[Span, str] = field(default_factory=dict)


@dataclass(frozen=True, slots=True)
class Doubt:
    """A place where the split is a guess."""

    span: Span
    reason: str

    def __str__(self) -> str:
        return f"{place_of(self.span)}: {self.reason}"


@dataclass(frozen=True, slots=True)
class Verdict:
    """The role of one term, and why."""

    span: Span
    role: Role
    reason: str
    sure: bool = True


def place_of(span: Span) -> str:
    return f"line {span.location.line}"


def listed(names: Names | set[str] | tuple[str, ...]) -> str:
    return ", ".join(f"`{name}`" for name in sorted(names))
