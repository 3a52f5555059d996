"""Routines and generated modules, as LLVM modules."""

import ast
import functools
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from stanlite_runtime import primitives
from stanlite_runtime.jit.expressions import Callee, table_kind
from stanlite_runtime.jit.locals import nodes_in
from stanlite_runtime.jit.operations import ADDRESS_OPERATIONS, PURE
from stanlite_runtime.jit.statements import Source, translate_body
from stanlite_runtime.jit.symbols import BOXED, symbol_of
from stanlite_runtime.jit.unrolling import unrolled
from stanlite_runtime.jit.values import (
    ELEMENTS,
    FLOAT,
    LLVM_TYPES,
    Signature,
    Value,
    constant,
    passed_as,
    signature_of_definition,
    signature_of_function,
)
from stanlite_runtime.subset.routines import Routine, SubsetError
from stanlite_runtime.subset.sources import GENERATED, definition_of, names_seen_by, parse_module

_SMALL_BYTECODE = 160  # An inline routine of about ten operations is no more code than a call.
_SMALL_FUNCTION_LINES = 12
_WRAPPED, _MERGED_LINES = "run", 300  # A call from the kernel would be a tenth of so short a density.
_WIDE_VECTORS = '"prefer-vector-width"="512" "min-legal-vector-width"="512"'
_ADDRESS_PRIMITIVES = frozenset(getattr(primitives, name) for name in ADDRESS_OPERATIONS)

Function = Routine | ast.FunctionDef


class Translation(NamedTuple):
    optimised: str  # LLVM text to optimise in full.
    light: str  # LLVM text that runs once; empty if there is none.
    entries: dict[str, Callee]
    linked: list[Routine]  # What must be loaded with it.


def translate_routine(routine: Routine) -> Translation:
    unit = _Unit("", light=False)
    entry = Callee(symbol_of(routine), _signature(routine))
    unit.define(entry.symbol, _source(routine), "", "", _uses_addresses(routine))
    unit.linked[routine] = None
    unit.box(entry)
    text = unit.finish()
    del unit.linked[routine]
    return Translation(text, "", {routine.__name__: entry}, list(unit.linked))


def translate_source(text: str, entries: Sequence[str], prefix: str, once: bool = False) -> Translation:
    """Translate what `entries` can reach, putting `prefix` before each symbol. Its arithmetic is exact.

    Code that runs only `once`, as `prepare` does, is hardly optimised.
    """
    functions, names = parse_module(text)
    names |= functions
    for name in entries:
        if name not in functions:
            raise SubsetError(f"the module defines no function called {name}")
    called = functools.cache(functools.partial(_called_by, names))
    reached = list(_closure([functions[name] for name in entries], called))
    units = {light: _Unit(prefix, light) for light in (False, True)}
    callees = {}
    for definition in reached:
        if isinstance(definition, ast.FunctionDef):
            unit = units[once or definition.name == "prepare"]
            callee = Callee(prefix + definition.name, signature_of_definition(definition))
            # LLVM optimises a function before inlining it and again after, unless it must inline it.
            lines = (definition.end_lineno or 0) - definition.lineno
            is_wrapped = definition.name == _WRAPPED and _WRAPPED not in entries and lines <= _MERGED_LINES
            attribute = "alwaysinline" if is_wrapped else "noinline" * (lines > _SMALL_FUNCTION_LINES)
            addresses = any(_uses_addresses(target) for target in _closure([definition], called))
            definition.body = unrolled(definition.body, names)
            source = Source(definition, callee.signature, names, GENERATED, exact=True)
            unit.define(callee.symbol, source, "private" * is_wrapped, attribute, addresses)
            if definition.name in entries:
                callees[definition.name] = callee
                unit.box(callee)
    optimised, light = (unit.finish() for unit in units.values())
    return Translation(optimised, light, callees, list(units[False].linked | units[True].linked))


class _Unit:
    """One LLVM module."""

    def __init__(self, prefix: str, light: bool) -> None:
        self.prefix, self.light = prefix, light
        self.declarations: dict[str, None] = {}
        self.linked: dict[Routine, None] = {}
        self._definitions: dict[str, str] = {}
        self._externals: dict[str, str] = {}
        self._inlined: dict[str, Routine] = {}
        self._tables: dict[int, str] = {}
        self._metadata: list[str] = []
        self._signatures: dict[ast.FunctionDef, Signature] = {}

    def define(self, symbol: str, source: Source, linkage: str, attributes: str, addresses: bool) -> None:
        # Scopes that keep `noalias` true of an inlined body cost more than they give.
        separate = not addresses and linkage != "internal"
        parameters = _parameter_list(_arguments(source.signature), separate)
        body, pieces = translate_body(source, self, split=not (self.light or source.inline))
        self._definitions[symbol] = (
            f'define {linkage} {source.signature.result_type} @"{symbol}"({parameters}) '
            f"nounwind {attributes} {_WIDE_VECTORS} {{\n{body}\n}}"
        )
        for piece in pieces:
            others = _parameter_list(piece.parameters, separate and piece.separate_memory)
            parameters = f"{piece.frame}, {others}".rstrip(", ")
            self._definitions[piece.symbol] = (
                f'define internal {piece.result_type} @"{piece.symbol}"({parameters}) '
                f"nounwind noinline {_WIDE_VECTORS} {{\n{piece.body}\n}}"
            )

    def box(self, callee: Callee) -> None:
        """Give C, which cannot receive our tuples, a twin that stores its result at an address."""
        signature = callee.signature
        if signature.returns_tuple:
            passed = [argument.typed for argument in _arguments(signature)]
            self._definitions[callee.symbol + BOXED] = (
                f'define void @"{callee.symbol}{BOXED}"({", ".join(["ptr %out", *passed])}) nounwind {{\n'
                f'%result = call {signature.result_type} @"{callee.symbol}"({", ".join(passed)}) noinline\n'
                f"store {signature.result_type} %result, ptr %out\nret void\n}}"
            )

    def callee(self, target: Function, hot: bool) -> Callee:
        if isinstance(target, ast.FunctionDef):
            if target not in self._signatures:
                self._signatures[target] = signature_of_definition(target)
            return self._external(Callee(self.prefix + target.name, self._signatures[target]), "nounwind")
        callee = Callee(symbol_of(target), _signature(target))
        if target.inline and not self.light and (hot or _inlined_size(target) <= _SMALL_BYTECODE):
            self._inlined[callee.symbol + ".inline"] = target
            return callee._replace(symbol=callee.symbol + ".inline")
        self.linked[target] = None
        if _uses_addresses(target):
            return self._external(callee, "nounwind")
        if callee.signature.takes_memory:
            return self._external(callee, "nounwind willreturn memory(argmem: readwrite)")
        return self._external(callee, PURE)

    def _external(self, callee: Callee, attributes: str) -> Callee:
        symbol, signature = callee
        types = ", ".join(LLVM_TYPES[passed_as(kind)] for kind in signature.parameters)
        self._externals[symbol] = f'declare {signature.result_type} @"{symbol}"({types}) {attributes}'
        return callee

    def table(self, numbers: tuple[float, ...]) -> str:
        if id(numbers) not in self._tables:
            name = self._tables[id(numbers)] = f"@table{len(self._tables)}"
            kind = table_kind(numbers)
            entries = ", ".join(constant(float(x) if kind == FLOAT else int(x)).typed for x in numbers)
            array = f"[{len(numbers)} x {LLVM_TYPES[kind]}] [{entries}]"
            self.declarations[f"{name} = private unnamed_addr constant {array}"] = None
        return self._tables[id(numbers)]

    def metadata(self, content: str) -> str:
        name = f"!{len(self._metadata)}"
        self._metadata.append(f"{name} = distinct !{{{content.replace('{}', name)}}}")
        return name

    def finish(self) -> str:
        while self._inlined:
            symbol, routine = self._inlined.popitem()
            if symbol not in self._definitions:
                self.define(symbol, _source(routine), "internal", "alwaysinline", addresses=False)
        externals = [text for symbol, text in self._externals.items() if symbol not in self._definitions]
        return "\n".join([*self.declarations, *externals, *self._definitions.values(), *self._metadata])


def _arguments(signature: Signature) -> list[Value]:
    return [Value(passed_as(kind), f"%a{position}") for position, kind in enumerate(signature.parameters)]


def _parameter_list(arguments: list[Value], separate: bool) -> str:
    return ", ".join(
        f"ptr noalias {x.text}" if separate and x.kind in ELEMENTS else x.typed for x in arguments
    )


@functools.cache
def _signature(routine: Routine) -> Signature:
    return signature_of_function(routine.__wrapped__)


@functools.cache
def _source(routine: Routine) -> Source:
    function = routine.__wrapped__
    definition, filename = definition_of(function), function.__code__.co_filename
    signature = signature_of_definition(definition)
    return Source(definition, signature, names_seen_by(function), filename, routine.exact, routine.inline)


def _called_by(names: Mapping[str, Any], caller: object) -> list[Any]:
    if not isinstance(caller, ast.FunctionDef):
        return []
    calls = (x for node in nodes_in(caller) if isinstance(node, ast.Call) for x in (node.func, *node.args))
    return [names[call.id] for call in calls if isinstance(call, ast.Name) and _is_function(names, call.id)]


def _is_function(names: Mapping[str, Any], name: str) -> bool:
    return callable(names.get(name)) or isinstance(names.get(name), ast.FunctionDef)


@functools.cache
def _named_by(caller: object) -> list[Any]:
    """The functions that a routine names, read from its bytecode to spare parsing it."""
    if not isinstance(caller, Routine):
        return []
    code, names = caller.__wrapped__.__code__, names_seen_by(caller.__wrapped__)
    return [names[name] for name in code.co_names + code.co_freevars if callable(names.get(name))]


def _closure(roots: list[Any], successors: Any) -> Iterator[Any]:
    seen, pending = set(), list(roots)
    while pending:
        node = pending.pop()
        if node not in seen:
            seen.add(node)
            pending.extend(successors(node))
            yield node


def _uses_addresses(target: object) -> bool:
    if isinstance(target, ast.FunctionDef):
        return False
    return not _ADDRESS_PRIMITIVES.isdisjoint(_closure([target], _named_by))


@functools.cache
def _inlined_size(routine: Routine) -> int:
    def inlined(caller: Routine) -> list[Routine]:
        return [callee for callee in _named_by(caller) if isinstance(callee, Routine) and callee.inline]

    return sum(len(part.__wrapped__.__code__.co_code) for part in _closure([routine], inlined))
