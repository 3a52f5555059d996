"""Calls that the tape does not look into, such as a factorisation or a solver. The compiler runs them."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cache
from itertools import count
from math import prod
from typing import Any

import numpy as np

from stanlite.compiler.fragments import UserFunction
from stanlite.compiler.layout import leaf_types, member_types
from stanlite.errors import StanliteError
from stanlite.library.entries import Definition
from stanlite.protocols import FloatArray
from stanlite.syntax import ast
from stanlite.syntax.types import FUNCTION, INT, Type, tuple_of

Shape = tuple[int, ...]
_INTS = INT.array()


class CompiledCall:
    """One built-in or function of the user's, for arguments of fixed shapes.

    Tuples and complex values are taken apart: `shapes` has one for each real or int part of the arguments, and
    `results` for each of the result. Those that are not given are found by the first call that succeeds.
    `varying` numbers the arguments that parameters reach, on which a solver's steps depend.
    """

    def __init__(
        self,
        call: ast.Call,
        shapes: Sequence[Shape],
        functions: Sequence[ast.Function],
        results: list[Shape] | None,
        varying: Sequence[int] = (),
    ) -> None:
        self.call, self.shapes, self.results, self._functions = call, shapes, results, functions
        self._types = [arg.type for arg in call.args if arg.type != FUNCTION]
        self._varying = [f"a{k}" for k in varying]
        self._batch: UserFunction | None = None

    @property
    def iterates(self) -> bool:
        """Whether it runs a function of the user's, as a solver does. Far from the posterior that may take long."""
        return self.call.user_defined or len(self._types) < len(self.call.args)

    @property
    def length(self) -> int:
        assert self.results is not None
        return sum(map(prod, self.results))

    def find_results(self, parts: Sequence[FloatArray]) -> bool:
        """From one value of each part."""
        arguments = [ast.Argument(f"a{k}", type_) for k, type_ in enumerate(self._types)]
        call = self._call_of(ast.Variable(each.name, type=each.type) for each in arguments)
        function = ast.Function("once__", tuple(arguments), call.type, ast.Block((ast.Return(call),)))
        values = iter([part.reshape(shape) for part, shape in zip(parts, self.shapes, strict=True)])
        try:
            found = self._compiled(function).run([_assembled(type_, values) for type_ in self._types], 0)[0]
        except StanliteError:
            return False
        self.results = [np.shape(part) for part in parts_of(found)]
        return True

    def run(self, parts: Sequence[FloatArray], rows: Sequence[Any]) -> FloatArray:
        """A flat result for each call. Each part has a flat value in each row, and `rows` say whose it is.

        A call that fails gives NaN.
        """
        found = np.full((len(rows[0]) if rows else 1, self.length), np.nan)
        usable = np.ones(len(found), bool)
        for part, chosen in zip(parts, rows, strict=True):
            usable &= ~np.asarray(np.isnan(part).all(1))[chosen] | (not part.shape[1])
        pending = [np.flatnonzero(usable)]
        while pending:
            if not len(calls := pending.pop()):
                continue
            try:
                found[calls] = self._run(parts, [chosen[calls] for chosen in rows], len(calls))
            except StanliteError:
                pending += np.array_split(calls, min(len(calls), 8)) if len(calls) > 1 else []
        return found

    def _run(self, parts: Sequence[FloatArray], rows: Sequence[Any], calls: int) -> FloatArray:
        assert self.results is not None
        self._batch = self._batch or self._compiled(self._loop())
        arguments: list[Any] = [calls]
        remaining = iter(zip(parts, rows, self.shapes, strict=True))
        for type_ in self._types:
            own = [next(remaining) for _ in leaf_types(type_)]
            used, index = (
                np.unique(own[0][1], return_inverse=True) if len(own) == 1 else (None, np.arange(calls))
            )
            values = (part[chosen if used is None else used] for part, chosen, _ in own)
            shaped = (value.reshape(len(value), *each[2]) for value, each in zip(values, own, strict=True))
            arguments += [_assembled(type_.array(), shaped), index + 1]
        found = parts_of(self._batch.run(arguments, 0)[0])
        return np.hstack([np.reshape(part, (calls, -1)) for part in found])

    def _compiled(self, function: ast.Function) -> UserFunction:
        return UserFunction(function, (*self._functions, function), self._varying)

    def _call_of(self, values: Iterator[ast.Expr]) -> ast.Call:
        return replace(
            self.call, args=tuple(arg if arg.type == FUNCTION else next(values) for arg in self.call.args)
        )

    def _loop(self) -> ast.Function:
        """`for (i in 1:n) out[i] = f(a0[rows0[i]], ...)`, typed."""
        assert self.results is not None
        n, i, result = ast.Variable("n", type=INT), ast.Variable("i", type=INT), self.call.type
        arguments, values = [ast.Argument("n", INT)], []
        for k, type_ in zip(count(), self._types, strict=False):
            arguments += [ast.Argument(f"a{k}", type_.array()), ast.Argument(f"rows{k}", _INTS)]
            row = ast.Indexed(ast.Variable(f"rows{k}", type=_INTS), (i,), type=INT)
            values.append(ast.Indexed(ast.Variable(f"a{k}", type=type_.array()), (row,), type=type_))
        declared = _sized(result, iter(self.results))
        out = ast.Variable("out", type=result.array())
        fill = ast.Assign(ast.Indexed(out, (i,), type=result), self._call_of(iter(values)))
        body = (
            ast.Declare("out", replace(declared, array_sizes=(n, *declared.array_sizes))),
            ast.For("i", ast.IntLiteral(1, type=INT), n, fill),
            ast.Return(out),
        )
        return ast.Function("each__", tuple(arguments), result.array(), ast.Block(body))


def compiled_statement(
    stmt: ast.Stmt,
    given: Sequence[ast.Variable],
    changed: tuple[ast.Variable, ...],
    shapes: Mapping[str, list[Shape]],
    functions: Sequence[ast.Function],
) -> CompiledCall:
    """A call that runs `stmt` on the variables `given`, and returns a tuple of those that are `changed`."""
    arguments = [ast.Argument(each.name + "__" * (each in changed), each.type) for each in given]
    copies = [
        ast.Declare(
            each.name,
            _sized(each.type, iter(shapes[each.name])),
            replace(each, name=f"{each.name}__") if each in given else None,
        )
        for each in changed
    ]
    result = ast.TupleLiteral(changed, type=tuple_of(*(each.type for each in changed)))
    function = ast.Function(
        "statement__", tuple(arguments), result.type, ast.Block((*copies, stmt, ast.Return(result)))
    )
    call = ast.Call(
        function.name, tuple(given), signature=function.signature, user_defined=True, type=result.type
    )
    taken, made = ([shape for each in own for shape in shapes[each.name]] for own in (given, changed))
    return CompiledCall(call, taken, (*functions, function), made)


def parts_of(value: Any) -> list[Any]:
    """The real or int arrays in a value."""
    if isinstance(value, tuple):
        return [part for member in value for part in parts_of(member)]
    return [np.real(value), np.imag(value)] if np.iscomplexobj(value) else [value]


def _assembled(type_: Type, parts: Iterator[Any]) -> Any:
    if members := member_types(type_):
        found = tuple(_assembled(member, parts) for member in members)
        return found[0] + 1j * found[1] if type_.is_complex else found
    part = next(parts)
    return np.nan_to_num(part).astype(np.int64) if type_.is_int else part


def _sized(type_: Type, shapes: Iterator[Shape], outer: int = 0) -> ast.SizedType:
    """`outer` axes of each shape belong to arrays around this type."""
    own = [next(shapes) for _ in leaf_types(type_)]
    sizes = tuple(ast.IntLiteral(size, type=INT) for size in own[0][outer:])
    if not type_.members:
        return ast.SizedType(type_.kind, sizes[type_.dims :], sizes[: type_.dims])
    inner = iter(own)
    members = tuple(_sized(member, inner, outer + type_.dims) for member in type_.members)
    return ast.SizedType("tuple", (), sizes[: type_.dims], members=members)


@cache
def _definition_call(name: str, entry: Definition) -> CompiledCall:
    signature = next(iter(entry.signatures()))
    args = tuple(ast.Variable("x", type=type_) for type_ in signature.params)
    call = ast.Call(name, args, signature=signature, type=signature.result)
    return CompiledCall(call, [()] * len(args), (), [()])


def definition_of_scalars(entry: Definition, args: Sequence[Any]) -> FloatArray:
    """A function of scalars that the library writes as statements, at each element of `args`."""
    arrays = np.broadcast_arrays(*args)
    rows = [np.arange(arrays[0].size)] * len(arrays)
    found = _definition_call(entry.name, entry).run([array.reshape(-1, 1) for array in arrays], rows)
    return found.reshape(arrays[0].shape)
