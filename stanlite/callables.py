"""A program's functions as Python callables."""

import os
from collections.abc import Sequence
from difflib import get_close_matches
from typing import Any

import numpy as np

from stanlite.calls import checked_call
from stanlite.compiler.fragments import UserFunction
from stanlite.compiler.layout import member_types
from stanlite.data.arrays import numbers, tuple_members
from stanlite.data.declared_axes import require_group_order
from stanlite.data.labels import axes_of, require_same_order
from stanlite.data.python_values import as_stan_value, named_type
from stanlite.errors import DataError, ProgramError, UsageError
from stanlite.numerics.options import seed_or_random
from stanlite.programs import Path, parse
from stanlite.syntax import ast
from stanlite.syntax.parser import parse_functions, read_source
from stanlite.syntax.types import VOID, Type
from stanlite.typecheck.checker import check_program
from stanlite.typecheck.tildes import expand_tildes

_NUMBER_LEVELS = {"b": 0, "i": 0, "u": 0, "f": 1, "c": 2}
_PROMOTION_COST = 100
_DEMOTION_COST = 10_000  # Reading 2.0 as an int is a last resort.


@checked_call
def functions(source: Path, include_paths: Sequence[Path] = (), seed: int | None = None) -> "Functions":
    """Stan functions to call from Python. Returns an object that has each as an attribute.

    `source` is a program, a functions block or bare definitions, as a path or as text, and `include_paths` are
    folders for its `#include`s. `seed` starts the stream of random numbers that the `_rng` functions share.
    """
    return Functions(defined_functions(source, include_paths), np.random.default_rng(seed_or_random(seed)))


def defined_functions(source: Path, include_paths: Sequence[Path] = ()) -> list[ast.Function]:
    if not isinstance(source, str | os.PathLike):
        raise UsageError(f"`functions` takes a path or Stan text, not {type(source).__name__}")
    text, filename = os.fspath(source), "<string>"
    if not isinstance(source, str) or os.path.exists(text) or not any(mark in text for mark in "{#;\n"):
        text, filename = read_source(text), text
    folders = [include_paths] if isinstance(include_paths, str | os.PathLike) else include_paths or ()
    program = expand_tildes(check_program(_parsed(text, filename, folders)), normalised=True)
    defined = [function for function in program.functions if function.body]
    if not defined:
        raise UsageError(f"{filename} defines no functions")
    return defined


def _parsed(text: str, filename: str, folders: Sequence[Path]) -> ast.Program:
    try:
        return parse(text, folders, filename=filename)
    except ProgramError as as_program:
        try:
            return ast.Program(parse_functions(text, filename, folders))
        except ProgramError as as_definitions:
            # The wrong reading stops at the first word, so it is not the one that got further.
            raise max(as_program, as_definitions, key=lambda error: _progress(error, filename)) from None


def _progress(error: ProgramError, filename: str) -> tuple[bool, int, int]:
    place = error.location
    return (place.filename != filename, place.line, place.column) if place else (False, 0, 0)


class _NoSuchFunction(UsageError, AttributeError):
    pass


class Functions:
    """Has each function as an attribute."""

    def __init__(self, defined: Sequence[ast.Function], stream: np.random.Generator) -> None:
        overloads: dict[str, list[tuple[ast.Function, UserFunction]]] = {}
        for function in defined:
            overloads.setdefault(function.name, []).append((function, UserFunction(function, defined)))
        vars(self).update({name: Function(name, each, stream) for name, each in overloads.items()})

    def __getattr__(self, name: str) -> "Function":
        known = get_close_matches(name, vars(self)) or list(vars(self))
        raise _NoSuchFunction(f"there is no function `{name}`", hint=f"there is {', '.join(known[:20])}")

    def __repr__(self) -> str:
        return f"<Stan functions: {', '.join(vars(self))}>"


class Function:
    """Takes numbers, lists, NumPy arrays and tuples, by position or by the names of its arguments.

    An `_rng` function also takes `seed`, for that call alone. An `_lp` or `_jacobian` function with no value
    gives what it adds to the target; with `return_target=True` any of them gives its value and that sum.
    """

    def __init__(
        self, name: str, overloads: Sequence[tuple[ast.Function, UserFunction]], stream: np.random.Generator
    ) -> None:
        self.__name__, self._overloads, self._stream = name, overloads, stream

    def __repr__(self) -> str:
        return f"<Stan function {self._headings()}>"

    def _headings(self) -> str:
        return "; ".join(
            f"{f.result} {f.name}({', '.join(f'{each.type} {each.name}' for each in f.arguments)})"
            for f, _ in self._overloads
        )

    def overload(self, *types: str) -> "Function":
        """The one whose arguments have these types, such as `"row_vector"`, where values cannot tell."""
        wanted = tuple(named_type(self.__name__, spelled) for spelled in types)
        found = [each for each in self._overloads if each[0].signature.params == wanted]
        if not found:
            raise self._misuse(f"no `{self.__name__}` takes ({', '.join(types)})")
        return Function(self.__name__, found, self._stream)

    def _misuse(self, problem: str) -> UsageError:
        return UsageError(problem, hint=f"there is {self._headings()}")

    def _option(self, name: str, suffixes: tuple[str, ...], keywords: dict[str, Any]) -> Any:
        taken = any(each.name == name for function, _ in self._overloads for each in function.arguments)
        return keywords.pop(name, None) if self.__name__.endswith(suffixes) and not taken else None

    def __call__(self, /, *values: Any, **keywords: Any) -> Any:
        adding = ("_lp", "_jacobian")
        seed, with_target = (
            self._option("seed", ("_rng",), keywords),
            self._option("return_target", adding, keywords),
        )
        function, code, arguments = self._chosen(values, keywords)
        names = [each.name for each in function.arguments]
        given = dict(zip(names, values, strict=False)) | keywords
        axes = require_same_order(axis for name, value in given.items() for axis in axes_of(name, value))
        require_group_order(dict(zip(names, arguments, strict=True)), axes)
        if seed is None and self.__name__.endswith("_rng"):
            seed = int(self._stream.integers(2**32))
        value, target = code.run(arguments, 0 if seed is None else seed_or_random(seed))
        if with_target:
            return value, target
        return target if function.result == VOID and self.__name__.endswith(adding) else value

    def _chosen(
        self, values: Sequence[Any], keywords: dict[str, Any]
    ) -> tuple[ast.Function, UserFunction, list[Any]]:
        fits, misfits = [], []
        for function, code in self._overloads:
            names = [each.name for each in function.arguments]
            if len(values) > len(names) or set(names[len(values) :]) != keywords.keys():
                continue
            given = [*values, *(keywords[name] for name in names[len(values) :])]
            types = function.signature.params
            try:
                arguments = list(map(as_stan_value, names, given, types))
            except DataError as error:
                misfits.append(error.problem)
            else:
                fits.append((sum(map(_cost, given, types)), function, code, arguments))
        if not fits:
            listed = ", ".join([f"{len(values)} by position", *(f"`{name}`" for name in keywords)])
            reasons = "; or ".join(dict.fromkeys(misfits)) or f"it was given {listed}"
            raise self._misuse(f"the arguments do not fit `{self.__name__}`: {reasons}")
        fits.sort(key=lambda fit: fit[0])
        if len(fits) > 1 and fits[0][0] == fits[1][0]:
            raise self._misuse(
                f"several `{self.__name__}` fit equally well: choose one with `.overload(types)`"
            )
        return fits[0][1:]


def _cost(value: Any, type_: Type) -> int:
    """Promotions count most, as in Stan. Then matrices come before vectors, arrays and row vectors."""
    if type_.members:
        return sum(map(_cost, tuple_members(value, len(type_.members), type_.dims), member_types(type_)))
    steps = (2 if type_.is_complex else 0 if type_.is_int else 1) - _NUMBER_LEVELS[numbers(value).dtype.kind]
    unusual = 3 if "row_vector" in type_.kind else 2 - type_.matrix_rank
    return _DEMOTION_COST if steps < 0 else _PROMOTION_COST * steps + unusual
