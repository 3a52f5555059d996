"""The types of the subset, and values as LLVM spells them."""

import ast
import struct
from collections.abc import Callable, Iterable
from typing import Any, Final, Literal, NamedTuple, get_args

from stanlite_runtime.subset.routines import SubsetError

Kind = Literal["bool", "int", "float", "Pack", "Reals", "Ints"]
BOOL: Final = "bool"
INT: Final = "int"
FLOAT: Final = "float"
PACK: Final = "Pack"
REALS: Final = "Reals"
INTS: Final = "Ints"

NUMBERS: tuple[Kind, ...] = (BOOL, INT, FLOAT, PACK)  # Each widens to those after it.
LLVM_TYPES: dict[Kind, str] = {
    BOOL: "i1",
    INT: "i64",
    FLOAT: "double",
    PACK: "<8 x double>",
    REALS: "ptr",
    INTS: "ptr",
}
ELEMENTS: dict[Kind, Kind] = {REALS: FLOAT, INTS: INT}
_KINDS: dict[str, Kind] = {kind: kind for kind in get_args(Kind)}


class Unsupported(Exception):
    """Why a construct cannot be translated. The statement round it adds the place."""


class Value(NamedTuple):
    kind: Kind
    text: str

    @property
    def typed(self) -> str:
        return f"{LLVM_TYPES[self.kind]} {self.text}"

    @property
    def literal(self) -> int | None:
        """The number, if this is an int constant."""
        return int(self.text) if self.kind == INT and self.text[0] != "%" else None


def constant(number: float) -> Value:
    if isinstance(number, bool):
        return Value(BOOL, "true" if number else "false")
    if isinstance(number, int):
        if not -(2**63) <= number < 2**64:
            raise Unsupported(f"{number} does not fit in 64 bits")
        return Value(INT, str(number - 2**64 if number >= 2**63 else int(number)))
    return Value(FLOAT, "0x" + struct.pack(">d", number).hex())


def zero(kind: Kind) -> Value:
    return Value(kind, {BOOL: "false", INT: "0", FLOAT: "0.0", PACK: "zeroinitializer"}.get(kind, "null"))


def widest(first: Kind, second: Kind) -> Kind:
    """The type that holds both."""
    if first == second:
        return first
    if first not in NUMBERS or second not in NUMBERS:
        raise Unsupported(f"cannot mix {first} and {second}")
    return max(first, second, key=NUMBERS.index)


def passed_as(kind: Kind) -> Kind:
    """The type that crosses a call: C has no portable one-bit integer."""
    return INT if kind == BOOL else kind


def field_kind(kind: Kind, position: int) -> Kind:
    """The type in which a part of a returned tuple travels.

    On x86-64 a third float would come back on the x87 stack. LLVM leaves it there if the caller has no use
    for it, and once that stack is full every such result is NaN. So it travels as its bits.
    """
    return INT if kind == FLOAT and position >= 2 else kind


def struct_of(kinds: Iterable[Kind]) -> str:
    return "{" + ", ".join(LLVM_TYPES[field_kind(kind, i)] for i, kind in enumerate(kinds)) + "}"


class Signature(NamedTuple):
    parameters: tuple[Kind, ...]
    results: tuple[Kind, ...]
    returns_tuple: bool

    @property
    def result_type(self) -> str:
        kinds = [passed_as(kind) for kind in self.results]
        return struct_of(kinds) if self.returns_tuple else LLVM_TYPES[kinds[0]] if kinds else "void"

    @property
    def takes_memory(self) -> bool:
        return any(kind in ELEMENTS for kind in self.parameters)


def signature_of_definition(definition: ast.FunctionDef) -> Signature:
    arguments = definition.args
    if arguments.defaults or arguments.vararg or arguments.kwonlyargs or arguments.kwarg:
        raise SubsetError(f"{definition.name} may have only plain positional arguments")
    spelled = [ast.unparse(a.annotation) if a.annotation else "" for a in parameters_of(definition)]
    return _signature(definition.name, spelled, ast.unparse(definition.returns) if definition.returns else "")


def signature_of_function(function: Callable[..., Any]) -> Signature:
    code = function.__code__
    spelled = {name: _spelling(annotation) for name, annotation in function.__annotations__.items()}
    parameters = [spelled.get(name, "") for name in code.co_varnames[: code.co_argcount]]
    return _signature(function.__name__, parameters, spelled.get("return", ""))


def parameters_of(definition: ast.FunctionDef) -> list[ast.arg]:
    return definition.args.posonlyargs + definition.args.args


def _spelling(annotation: Any) -> str:
    return annotation.__name__ if isinstance(annotation, type) else str(annotation)


def _signature(name: str, parameters: list[str], result: str) -> Signature:
    returns_tuple = result.startswith("tuple[")
    results = result[6:-1].split(",") if returns_tuple else [] if result == "None" else [result]
    try:
        kinds = [tuple(_KINDS[text.strip()] for text in texts) for texts in (parameters, results)]
    except KeyError as error:
        raise SubsetError(
            f"{name} must annotate each argument and its result with {', '.join(_KINDS)}, not {error}"
        ) from None
    return Signature(kinds[0], kinds[1], returns_tuple)
