"""What is in scope at a point of a program, and what that point allows."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from enum import Enum

from stanlite.errors import ProgramError
from stanlite.library import table
from stanlite.library.higher_order import HIGHER_ORDER
from stanlite.syntax import ast
from stanlite.syntax.spans import NOWHERE, Span
from stanlite.syntax.types import Signature, Type

_RESERVED = frozenset(
    {"auto", "export", "extern", "false", "generated", "quantities", "repeat", "static", "struct", "then"}
    | {"transformed", "true", "typedef", "until", "var"}
)
UNNORMALISED_SUFFIXES = ("_lupdf", "_lupmf")
DENSITY_SUFFIXES = ("_lpdf", "_lpmf", *UNNORMALISED_SUFFIXES)
BAR_SUFFIXES = (*DENSITY_SUFFIXES, "_cdf", "_lcdf", "_lccdf")


class Region(Enum):
    """A program's block, or text outside any program, to which no block's rules apply."""

    FUNCTIONS = "functions"
    DATA = "data"
    TRANSFORMED_DATA = "transformed data"
    PARAMETERS = "parameters"
    TRANSFORMED_PARAMETERS = "transformed parameters"
    MODEL = "model"
    GENERATED_QUANTITIES = "generated quantities"
    FRAGMENT = "fragment"
    LIBRARY = "library"


class Binder(Enum):
    """What brought a variable into scope."""

    BLOCK = "block variable"
    LOCAL = "local variable"
    ARGUMENT = "function argument"
    LOOP = "loop variable"


@dataclass(frozen=True, slots=True)
class Binding:
    type: Type
    origin: Region  # `DATA` for an argument marked `data`.
    binder: Binder
    span: Span = NOWHERE


def error(problem: str, node: ast.Node, hint: str | None = None) -> ProgramError:
    return ProgramError(problem, None if node.span is NOWHERE else node.span.location, hint)


@dataclass(slots=True)
class Scope:
    """The checker's state. Stan lets no variable hide another, so one dictionary holds them all."""

    region: Region
    strict: bool = False
    variables: dict[str, Binding] = field(default_factory=dict)
    functions: dict[str, list[Signature]] = field(default_factory=dict)
    function: ast.Function | None = None  # The one whose body this is.
    model_name: str | None = None  # stanc takes it from the file's name, and reserves it.
    plain_jacobians: frozenset[str] = frozenset()  # Functions older than their suffix's meaning.
    real_conditions: list[ast.Expr] | None = None  # Those met so far, where older Stan is allowed.
    expanded: bool = False  # Each `~` has become a call of an unnormalised density.
    loop_depth: int = 0
    in_block_size: bool = False  # In a size of a block variable.
    second_order: list[ast.Variable] = field(default_factory=list)  # Callbacks differentiated twice.

    @property
    def is_library(self) -> bool:
        return self.region is Region.LIBRARY

    def allows(self, suffixes: str | tuple[str, ...], *regions: Region) -> bool:
        """Whether this is in one of `regions`, in a function with one of `suffixes`, or in no program."""
        return self.region in (*regions, Region.FRAGMENT, Region.LIBRARY) or (
            self.function is not None and self.function.name.endswith(suffixes)
        )

    def is_builtin(self, name: str) -> bool:
        name = table.normalised_name(name)
        entries = table.entries().get(name, ())
        return name in HIGHER_ORDER or any(self.is_library or not entry.private for entry in entries)

    def user_signatures(self, name: str) -> list[Signature]:
        return self.functions.get(table.normalised_name(name), [])

    def is_function(self, name: str) -> bool:
        return bool(self.user_signatures(name)) or self.is_builtin(name)

    def check_name(self, name: str, node: ast.Node) -> None:
        """Refuse a name that Stan keeps for itself. Library and generated text may use any."""
        if self.is_library or node.span is NOWHERE:
            return
        if name.endswith("__"):
            raise error(f"`{name}` is reserved, as is any name that ends in `__`", node, "drop an underscore")
        if name == self.model_name:
            raise error(f"`{name}` is the name that stanc gives the model", node, "rename it, or the file")
        if name in _RESERVED:
            raise error(f"`{name}` is a reserved word", node, f"choose another name, such as `{name}_`")

    def declare(self, name: str, type_: Type, binder: Binder, node: ast.Node, data: bool = False) -> None:
        self.check_name(name, node)
        if name.endswith(UNNORMALISED_SUFFIXES) and not self.is_library:
            raise error(f"a variable's name cannot end in `{name[-6:]}`", node, "choose another name")
        if earlier := self.variables.get(name):
            place = "" if earlier.span is NOWHERE else f" on line {earlier.span.location.line}"
            raise error(
                f"`{name}` is already declared, as a {earlier.binder.value}{place}",
                node,
                "choose another name: in Stan no variable may hide another",
            )
        self.variables[name] = Binding(type_, Region.DATA if data else self.region, binder, node.span)

    @contextmanager
    def nested(self, loop: bool = False) -> Iterator[None]:
        """A stretch at whose end its variables leave scope."""
        count = len(self.variables)
        self.loop_depth += loop
        yield
        self.loop_depth -= loop
        while len(self.variables) > count:
            self.variables.popitem()
