"""The nodes below a program. Use them through `ast`, which describes them."""

from __future__ import annotations

from dataclasses import dataclass, field
from enum import Enum

from stanlite.syntax.spans import NOWHERE, Span
from stanlite.syntax.types import UNKNOWN, Signature, Type


class Role(Enum):
    """Which part of the model a term of `target` belongs to."""

    PRIOR = "prior"
    LIKELIHOOD = "likelihood"


@dataclass(frozen=True, slots=True)
class Node:
    span: Span = field(default=NOWHERE, compare=False, repr=False, kw_only=True)


@dataclass(frozen=True, slots=True)
class Typed(Node):
    type: Type = field(default=UNKNOWN, compare=False, repr=False, kw_only=True)


@dataclass(frozen=True, slots=True)
class IntLiteral(Typed):
    value: int  # Never negative: a sign is a `Unary`.


@dataclass(frozen=True, slots=True)
class RealLiteral(Typed):
    value: float
    text: str | None = field(default=None, compare=False, repr=False, kw_only=True)  # As the user spelled it.


@dataclass(frozen=True, slots=True)
class ImaginaryLiteral(Typed):
    value: float
    text: str | None = field(default=None, compare=False, repr=False, kw_only=True)


@dataclass(frozen=True, slots=True)
class StringLiteral(Typed):
    """Only in `print`, `reject` and `fatal_error`."""

    value: str


@dataclass(frozen=True, slots=True)
class Variable(Typed):
    """A variable or, with type `FUNCTION` and the overload chosen, a function passed as an argument."""

    name: str
    signature: Signature | None = field(default=None, compare=False, repr=False, kw_only=True)


@dataclass(frozen=True, slots=True)
class Unary(Typed):
    op: str  # One of - + ! '
    operand: Expr


@dataclass(frozen=True, slots=True)
class Binary(Typed):
    op: str
    left: Expr
    right: Expr


@dataclass(frozen=True, slots=True)
class Conditional(Typed):
    condition: Expr
    then: Expr
    otherwise: Expr


@dataclass(frozen=True, slots=True)
class Call(Typed):
    """`name(args)`; `conditional` when a bar follows the first argument. `_lupdf` stays in the name."""

    name: str
    args: tuple[Expr, ...]
    conditional: bool = False
    signature: Signature | None = field(default=None, compare=False, repr=False, kw_only=True)
    user_defined: bool = field(default=False, compare=False, repr=False, kw_only=True)


@dataclass(frozen=True, slots=True)
class GetTarget(Typed):
    pass


@dataclass(frozen=True, slots=True)
class ArrayLiteral(Typed):
    items: tuple[Expr, ...]


@dataclass(frozen=True, slots=True)
class RowLiteral(Typed):
    """`[a, b]`: a row vector of scalars, or a matrix of row vectors."""

    items: tuple[Expr, ...]


@dataclass(frozen=True, slots=True)
class TupleLiteral(Typed):
    items: tuple[Expr, ...]


@dataclass(frozen=True, slots=True)
class Member(Typed):
    base: Expr
    number: int  # From 1.


@dataclass(frozen=True, slots=True)
class Slice(Node):
    """`lower:upper`, either of which may be absent."""

    lower: Expr | None = None
    upper: Expr | None = None


@dataclass(frozen=True, slots=True)
class Indexed(Typed):
    base: Expr
    indexes: tuple[Expr | Slice, ...]


Expr = (
    IntLiteral
    | RealLiteral
    | ImaginaryLiteral
    | StringLiteral
    | Variable
    | Unary
    | Binary
    | Conditional
    | Call
    | GetTarget
    | ArrayLiteral
    | RowLiteral
    | TupleLiteral
    | Member
    | Indexed
)

_KINDS = {
    **dict.fromkeys(
        ("simplex", "unit_vector", "sum_to_zero_vector", "ordered", "positive_ordered"), "vector"
    ),
    **dict.fromkeys(("cholesky_factor_corr", "cholesky_factor_cov", "corr_matrix", "cov_matrix"), "matrix"),
    **dict.fromkeys(("sum_to_zero_matrix", "column_stochastic_matrix", "row_stochastic_matrix"), "matrix"),
}


@dataclass(frozen=True, slots=True)
class SizedType(Node):
    """A type as declared: `array[array_sizes] keyword<bounds>[sizes]`, or a tuple of `members`."""

    keyword: str
    sizes: tuple[Expr, ...] = ()  # As written: `cov_matrix[K]` has one.
    array_sizes: tuple[Expr, ...] = ()
    lower: Expr | None = None
    upper: Expr | None = None
    offset: Expr | None = None
    multiplier: Expr | None = None
    members: tuple[SizedType, ...] = ()

    @property
    def is_structured(self) -> bool:
        """Whether the keyword ties the elements together, as `simplex` does."""
        return self.keyword in _KINDS

    @property
    def unsized(self) -> Type:
        members = tuple(member.unsized for member in self.members)
        return Type(_KINDS.get(self.keyword, self.keyword), len(self.array_sizes), members)

    @property
    def shape(self) -> tuple[Expr, ...]:
        """A size for each index, arrays first."""
        square = self.unsized.matrix_rank > len(self.sizes)
        return self.array_sizes + self.sizes * (2 if square else 1)


@dataclass(frozen=True, slots=True)
class WithRole(Node):
    """A statement that `// @prior` or `// @likelihood` may follow."""

    role: Role | None = field(default=None, compare=False, repr=False, kw_only=True)


@dataclass(frozen=True, slots=True)
class Declare(WithRole):
    """One variable: `real a, b;` is two of these."""

    name: str
    declared: SizedType
    value: Expr | None = None


@dataclass(frozen=True, slots=True)
class Assign(WithRole):
    """`place op= value`. A place is a variable, or an `Indexed`, `Member` or `TupleLiteral` of places."""

    place: Expr
    value: Expr
    op: str | None = None  # The binary operator of `+=` and its kin.


@dataclass(frozen=True, slots=True)
class Tilde(WithRole):
    """`variate ~ distribution(args) T[lower, upper]`; `density` is the checked `_lupdf` or `_lupmf` call."""

    variate: Expr
    distribution: str
    args: tuple[Expr, ...]
    lower: Expr | None = None
    upper: Expr | None = None
    density: Call | None = field(default=None, compare=False, repr=False, kw_only=True)
    group: int = field(default=0, compare=False, repr=False, kw_only=True)  # Terms that share a weight.


@dataclass(frozen=True, slots=True)
class TargetAdd(WithRole):
    value: Expr
    group: int = field(default=0, compare=False, repr=False, kw_only=True)  # Terms that share a weight.


@dataclass(frozen=True, slots=True)
class JacobianAdd(Node):
    value: Expr


@dataclass(frozen=True, slots=True)
class CallStatement(WithRole):
    call: Call


@dataclass(frozen=True, slots=True)
class Message(Node):
    keyword: str  # print, reject or fatal_error
    parts: tuple[Expr, ...]


@dataclass(frozen=True, slots=True)
class Return(WithRole):
    value: Expr | None = None


@dataclass(frozen=True, slots=True)
class Break(Node):
    pass


@dataclass(frozen=True, slots=True)
class Continue(Node):
    pass


@dataclass(frozen=True, slots=True)
class Skip(Node):
    """A lone semicolon."""


@dataclass(frozen=True, slots=True)
class Block(WithRole):
    body: tuple[Stmt, ...]
    profile: str | None = None


@dataclass(frozen=True, slots=True)
class If(WithRole):
    condition: Expr
    then: Stmt
    otherwise: Stmt | None = None


@dataclass(frozen=True, slots=True)
class While(WithRole):
    condition: Expr
    body: Stmt


@dataclass(frozen=True, slots=True)
class For(WithRole):
    name: str
    lower: Expr
    upper: Expr
    body: Stmt


@dataclass(frozen=True, slots=True)
class ForEach(WithRole):
    name: str
    container: Expr
    body: Stmt


Stmt = (
    Declare
    | Assign
    | Tilde
    | TargetAdd
    | JacobianAdd
    | CallStatement
    | Message
    | Return
    | Break
    | Continue
    | Skip
    | Block
    | If
    | While
    | For
    | ForEach
)


@dataclass(frozen=True, slots=True)
class Argument(Node):
    name: str
    type: Type
    data_only: bool = False


@dataclass(frozen=True, slots=True)
class Function(Node):
    """A user's function; with no body, a forward declaration."""

    name: str
    arguments: tuple[Argument, ...]
    result: Type
    body: Block | None

    @property
    def signature(self) -> Signature:
        data_only = frozenset(i for i, argument in enumerate(self.arguments) if argument.data_only)
        return Signature(tuple(argument.type for argument in self.arguments), self.result, data_only)
