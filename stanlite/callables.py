"""A program's functions as Python callables."""

import os
from collections.abc import Callable, Hashable, Iterable, Sequence
from difflib import get_close_matches
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from stanlite.calls import checked_call
from stanlite.compiler.callers import Bits, Caller
from stanlite.compiler.execution import generator_bits
from stanlite.compiler.function_calls import MOST_KEPT, FunctionCalls, magnitude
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
from stanlite.syntax.types import Type
from stanlite.typecheck.checker import check_program
from stanlite.typecheck.tildes import expand_tildes

_NUMBER_LEVELS = {"b": 0, "i": 0, "u": 0, "f": 1, "c": 2}
_PROMOTION_COST = 100
_DEMOTION_COST = 10_000  # Reading 2.0 as an int is a last resort.
_PLAIN = frozenset({float, int})
_ADDING = ("_lp", "_jacobian")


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
        overloads: dict[str, list[FunctionCalls]] = {}
        for function in defined:
            overloads.setdefault(function.name, []).append(FunctionCalls(function, defined))
        vars(self).update({name: Function(name, each, stream) for name, each in overloads.items()})

    def __getattr__(self, name: str) -> "Function":
        known = get_close_matches(name, vars(self)) or list(vars(self))
        raise _NoSuchFunction(f"there is no function `{name}`", hint=f"there is {', '.join(known[:20])}")

    def __repr__(self) -> str:
        return f"<Stan functions: {', '.join(vars(self))}>"


class _Fit(NamedTuple):
    cost: int
    code: FunctionCalls
    arguments: list[Any]


class Function:
    """Takes numbers, lists, NumPy arrays and tuples, by position or by the names of its arguments.

    An `_rng` function also takes `seed`, for that call alone. An `_lp` or `_jacobian` function with no value
    gives what it adds to the target; with `return_target=True` any of them gives its value and that sum.

    If no overload takes the arguments as they are, and each has one more axis, that first axis is a batch.
    """

    def __init__(self, name: str, overloads: Sequence[FunctionCalls], stream: np.random.Generator) -> None:
        self.__name__, self._overloads, self._stream = name, overloads, stream
        self._draws, self._adds = name.endswith("_rng"), name.endswith(_ADDING)
        taken = {each.name for code in overloads for each in code.function.arguments}
        self._options = {
            option for option, has in (("seed", self._draws), ("return_target", self._adds)) if has
        } - taken
        # By the kinds of plain arguments: the caller that they got, and the order of those given by name.
        self._known: dict[Hashable, tuple[Caller, list[str]]] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return Function, (self.__name__, self._overloads, self._stream)

    def __repr__(self) -> str:
        return f"<Stan function {self._headings()}>"

    def _headings(self) -> str:
        return "; ".join(
            f"{f.result} {f.name}({', '.join(f'{each.type} {each.name}' for each in f.arguments)})"
            for f in (code.function for code in self._overloads)
        )

    def overload(self, *types: str) -> "Function":
        """The one whose arguments have these types, such as `"row_vector"`, where values cannot tell."""
        wanted = tuple(named_type(self.__name__, spelled) for spelled in types)
        found = [each for each in self._overloads if each.function.signature.params == wanted]
        if not found:
            raise self._misuse(f"no `{self.__name__}` takes ({', '.join(types)})")
        return Function(self.__name__, found, self._stream)

    def _misuse(self, problem: str) -> UsageError:
        return UsageError(problem, hint=f"there is {self._headings()}")

    def __call__(self, /, *values: Any, **keywords: Any) -> Any:
        seed = with_target = None
        if keywords:
            seed = keywords.pop("seed", None) if "seed" in self._options else None
            with_target = keywords.pop("return_target", None) if "return_target" in self._options else None
        kinds = _kinds((*values, *keywords.values()), keywords) if keywords else _kinds(values, ())
        if (known := self._known.get(kinds)) is None:
            value, target = self._call(values, keywords, seed, kinds)
        else:
            leaves = (*values, *map(keywords.get, known[1])) if keywords else values
            value, target = known[0](leaves, self._bits(seed, 1)[0] if self._draws else None)
        if with_target:
            return value, target
        return target if self._adds and value is None else value

    def _bits(self, seed: object, count: int) -> Bits:
        bits: Bits = generator_bits(
            int(self._stream.integers(2**32)) if seed is None else seed_or_random(seed), count
        )
        return bits

    def _call(
        self, values: Sequence[Any], keywords: dict[str, Any], seed: object, kinds: Hashable
    ) -> tuple[Any, Any]:
        """Chooses the overload, and checks the arguments."""
        fit, is_batch = self._chosen(values, keywords)
        names = [each.name for each in fit.code.function.arguments]
        given = dict(zip(names, values, strict=False)) | keywords
        axes = require_same_order(axis for name, value in given.items() for axis in axes_of(name, value))
        require_group_order(dict(zip(names, fit.arguments, strict=True)), axes)
        leaves = [np.asarray(leaf) for leaf in fit.code.leaves(fit.arguments)]
        if is_batch:
            return fit.code.each(leaves, self._bits(seed, len(leaves[0])) if self._draws else None)
        caller = fit.code.caller(leaves)
        is_plain = kinds is not None and fit.cost < _DEMOTION_COST and len(leaves) == len(names)
        if is_plain and all(
            np.shape(given[name]) == leaf.shape for name, leaf in zip(names, leaves, strict=True)
        ):
            if len(self._known) >= MOST_KEPT:
                self._known.clear()
            self._known[kinds] = caller, names[len(values) :]
        found: tuple[Any, Any] = caller(leaves, self._bits(seed, 1)[0] if self._draws else None)
        return found

    def _chosen(self, values: Sequence[Any], keywords: dict[str, Any]) -> tuple[_Fit, bool]:
        """The best fit, and whether the arguments are a batch."""
        fits, misfits = self._fits(values, keywords, lambda type_: type_)
        # Shapes alone decide, or `[1, 2]` could be one array of ints where `[1, 2.5]` is a batch of reals.
        is_batch = not fits and not self._fits(values, keywords, _of_any_numbers)[0]
        if is_batch:
            fits = self._fits(values, keywords, Type.array)[0]
        if not fits:
            listed = ", ".join([f"{len(values)} by position", *(f"`{name}`" for name in keywords)])
            reasons = "; or ".join(dict.fromkeys(misfits)) or f"it was given {listed}"
            raise self._misuse(f"the arguments do not fit `{self.__name__}`: {reasons}")
        if len(fits) > 1 and fits[0].cost == fits[1].cost:
            raise self._misuse(
                f"several `{self.__name__}` fit equally well: choose one with `.overload(types)`"
            )
        if is_batch:
            lengths = [len(leaf) for leaf in fits[0].code.leaves(fits[0].arguments)]
            if len(set(lengths)) > 1 or not lengths[0]:
                raise self._misuse(
                    f"as a batch, the arguments of `{self.__name__}` need the same number of rows, and at least "
                    f"one, but they have {', '.join(map(str, lengths))}"
                )
        return fits[0], is_batch

    def _fits(
        self, values: Sequence[Any], keywords: dict[str, Any], reading: Callable[[Type], Type]
    ) -> tuple[list[_Fit], list[str]]:
        """The overloads that take the arguments under a `reading` of their types, best first; and why others do not."""
        fits, misfits = [], []
        for code in self._overloads:
            names = [each.name for each in code.function.arguments]
            if len(values) > len(names) or set(names[len(values) :]) != keywords.keys():
                continue
            given = [*values, *(keywords[name] for name in names[len(values) :])]
            types = list(map(reading, code.function.signature.params))
            try:
                arguments = list(map(as_stan_value, names, given, types))
            except DataError as error:
                misfits.append(error.problem)
            else:
                fits.append(_Fit(sum(map(_cost, given, types)), code, arguments))
        return sorted(fits, key=lambda fit: fit.cost), misfits


def _of_any_numbers(type_: Type) -> Type:
    if type_.members:
        return Type(type_.kind, type_.dims, tuple(map(_of_any_numbers, type_.members)))
    return Type("complex", type_.rank)


def _kinds(values: Sequence[Any], names: Iterable[str]) -> Hashable:
    """All that decides how plain arguments are taken, or None if they are not plain."""
    kinds: list[Hashable] = [*names]
    for value in values:
        kind = type(value)
        if kind is float or kind is np.float64:
            kinds.append(None)
        elif kind is np.ndarray and value.dtype.kind == "f":
            kinds.append(value.shape)
        elif kind is int or kind is np.int64:
            if (size := magnitude(abs(int(value)))) > 31:
                return None
            kinds.append(size)
        elif kind is np.ndarray or (kind is list and _PLAIN.issuperset(map(type, value))):
            array = np.asarray(value)
            if array.dtype.kind == "f":
                kinds.append(array.shape)
            elif array.dtype.kind == "i" and (size := magnitude(_largest(array))) <= 31:
                kinds.append((array.shape, size))
            else:
                return None
        else:
            return None
    return tuple(kinds)


def _largest(ints: NDArray[Any]) -> int:
    if ints.size < 100:  # NumPy's reductions are slow to start.
        return int(max(map(abs, ints.ravel().tolist()), default=0))
    return max(int(ints.max()), -int(ints.min()))


def _cost(value: Any, type_: Type) -> int:
    """Promotions count most, as in Stan. Then matrices come before vectors, arrays and row vectors."""
    if type_.members:
        return sum(map(_cost, tuple_members(value, len(type_.members), type_.dims), member_types(type_)))
    steps = (2 if type_.is_complex else 0 if type_.is_int else 1) - _NUMBER_LEVELS[numbers(value).dtype.kind]
    unusual = 3 if "row_vector" in type_.kind else 2 - type_.matrix_rank
    return _DEMOTION_COST if steps < 0 else _PROMOTION_COST * steps + unusual
