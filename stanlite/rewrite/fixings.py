"""Read what a user asks to fix, such as `{"beta[1]": 3.2}`, into a mask and values for each parameter."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stanlite.compiler.constants import Evaluate
from stanlite.errors import StanliteError, UnsupportedError, UsageError
from stanlite.syntax import ast
from stanlite.syntax.parser import parse_expression
from stanlite.syntax.spans import listed
from stanlite.typecheck.names import free_shape

# A parameter's name, and the member numbers that lead into it if it is a tuple.
Path = tuple[str | int, ...]
_KEY_HINT = 'write a parameter, or a part of one with literal indexes: "sigma", "beta[1]", "z[2, 1:3]"'


@dataclass(slots=True)
class Fixing:
    """The fixed elements of a parameter or tuple member, or of its unconstrained coordinates."""

    mask: NDArray[np.bool_]
    values: Any
    unconstrained: bool = False

    @property
    def is_whole(self) -> bool:
        return bool(self.mask.all()) and not self.unconstrained


def label(path: Path) -> str:
    return ".".join(map(str, path))


def read_fixings(
    parameters: Sequence[ast.Declare], fixed: Mapping[str, Any], evaluate: Evaluate
) -> dict[Path, Fixing]:
    if not isinstance(fixed, Mapping):
        raise UsageError(f"what to fix must be a mapping, not {type(fixed).__name__}", hint=_KEY_HINT)
    types = {parameter.name: parameter.declared for parameter in parameters}
    fixings: dict[Path, Fixing] = {}
    for key, value in fixed.items():
        path, indexes, unconstrained = _parsed(key)
        declared = _type_at(path, types, key)
        if any(path != other and path[: len(other)] == other[: len(path)] for other in fixings):
            raise UsageError(f"`{key}` overlaps something else that is fixed")
        if declared.members or declared.unsized.is_complex:
            if indexes or unconstrained:
                raise UnsupportedError(
                    f"cannot fix `{key}`: a complex value or an array of tuples is fixed whole"
                )
            fixings[path] = Fixing(np.ones((), bool), value)
            continue
        if unconstrained and not declared.is_structured:
            hint = f'fix its value instead: "{label(path)}"'
            raise UsageError(f"`{label(path)}` is not a simplex or other structured type", hint=hint)
        sizes = declared.array_sizes + free_shape(declared) if unconstrained else declared.shape
        shape = tuple(max(0, int(evaluate(size))) for size in sizes)
        fixing = fixings.setdefault(path, Fixing(np.zeros(shape, bool), np.zeros(shape), unconstrained))
        if fixing.unconstrained != unconstrained:
            raise UsageError(
                f"`{label(path)}` is fixed both by its values and by its unconstrained coordinates"
            )
        _fill(fixing, key, indexes, value)
    for path, fixing in fixings.items():
        _require_whole_units(path, _type_at(path, types, ""), fixing)
    return {path: fixing for path, fixing in fixings.items() if fixing.mask.any() or not fixing.mask.size}


def _parsed(key: Any) -> tuple[Path, list[Any], bool]:
    refusal = UsageError(f"cannot tell what {key!r} is meant to fix", hint=_KEY_HINT)
    if not isinstance(key, str):
        raise refusal
    try:
        expr = parse_expression(key, "<key>")
    except StanliteError:
        raise refusal from None
    indexes: list[Any] = []
    while isinstance(expr, ast.Indexed):
        picks = [literal_index(index) for index in expr.indexes]
        if any(pick is None for pick in picks) or (
            indexes and not all(isinstance(pick, int) for pick in picks)
        ):
            raise refusal
        indexes[:0], expr = picks, expr.base
    unconstrained = isinstance(expr, ast.Call) and expr.name == "unconstrained" and len(expr.args) == 1
    if unconstrained and isinstance(expr, ast.Call):
        expr = expr.args[0]
    members: list[int] = []
    while isinstance(expr, ast.Member):
        members[:0], expr = [expr.number], expr.base
    if isinstance(expr, ast.Indexed) and members:
        raise UnsupportedError(f"cannot fix `{key}`: an array of tuples is fixed whole")
    if not isinstance(expr, ast.Variable):
        raise refusal
    return (expr.name, *members), indexes, unconstrained


def literal_index(index: ast.Expr | ast.Slice) -> Any:
    """An index in the form that `positions` takes, or None if it is not written in literals."""
    if isinstance(index, ast.IntLiteral):
        return index.value
    if isinstance(index, ast.Slice):
        ends = (index.lower, index.upper)
        if all(end is None or isinstance(end, ast.IntLiteral) for end in ends):
            return tuple(end.value if isinstance(end, ast.IntLiteral) else None for end in ends)
    if isinstance(index, ast.ArrayLiteral) and all(isinstance(item, ast.IntLiteral) for item in index.items):
        return np.array([literal_index(item) for item in index.items])
    return None


def _type_at(path: Path, types: Mapping[str, ast.SizedType], key: str) -> ast.SizedType:
    if path[0] not in types:
        hint = f"the parameters are {listed(set(types))}" if types else "this program has no parameters"
        raise UsageError(f"cannot fix `{path[0]}`, which is not a parameter", hint=hint)
    declared = types[str(path[0])]
    for number in map(int, path[1:]):
        if declared.array_sizes or not 1 <= number <= len(declared.members):
            raise UsageError(f"cannot fix `{key}`: `{path[0]}` has no such member")
        declared = declared.members[number - 1]
    return declared


def _fill(fixing: Fixing, key: str, indexes: list[Any], value: Any) -> None:
    shape = fixing.mask.shape
    try:
        if len(indexes) > len(shape):
            raise UsageError(
                f"cannot fix `{key}`: it has {len(indexes)} indexes, and the sizes are {list(shape)}"
            )
        where = positions(shape, indexes)
    except IndexError:
        raise UsageError(f"cannot fix `{key}`: the sizes are {list(shape)}, and indexes start at 1") from None
    try:
        numbers = np.asarray(value)
        if numbers.dtype.kind not in "iuf":
            raise ValueError
    except ValueError:
        raise UsageError(
            f"cannot fix `{key}` at {value!r}, which is not a number or an array of them"
        ) from None
    expected = np.shape(fixing.mask[where])
    if numbers.shape != expected and (numbers.size or np.size(fixing.mask[where])):
        raise UsageError(
            f"cannot fix `{key}`: it has sizes {list(expected)}, and the value has {list(numbers.shape)}"
        )
    if not np.isfinite(numbers).all():
        raise UsageError(f"cannot fix `{key}` at a value that is not finite")
    if np.any(fixing.mask[where]):
        raise UsageError(f"`{key}` overlaps something else that is fixed")
    fixing.mask[where], fixing.values[where] = True, numbers.reshape(expected)


def _require_whole_units(path: Path, declared: ast.SizedType, fixing: Fixing) -> None:
    if not declared.is_structured or fixing.unconstrained or declared.keyword.endswith("ordered"):
        return
    within = tuple(range(len(declared.array_sizes), fixing.mask.ndim))
    if (fixing.mask.any(within) & ~fixing.mask.all(within)).any():
        first = ", ".join("1" for _ in declared.array_sizes + free_shape(declared))
        raise UsageError(
            f"cannot fix part of `{label(path)}` by value: the elements of a {declared.keyword} are tied",
            hint=f'fix it whole, or fix unconstrained coordinates: "unconstrained({label(path)})[{first}]"',
        )


def positions(shape: tuple[int, ...], indexes: Sequence[Any]) -> tuple[Any, ...]:
    """The NumPy index that picks what Stan's `indexes` pick: every combination of the multiple ones."""
    picks = []
    for size, index in zip(shape, indexes, strict=False):
        if isinstance(index, tuple):
            index = np.arange(
                1 if index[0] is None else index[0], 1 + (size if index[1] is None else index[1])
            )
        if not (
            ((index >= 1) & (index <= size)).all() if isinstance(index, np.ndarray) else 1 <= index <= size
        ):
            raise IndexError
        picks.append(index - 1)
    grids = iter(np.ix_(*(pick for pick in picks if isinstance(pick, np.ndarray))))
    return tuple(next(grids) if isinstance(pick, np.ndarray) else pick for pick in picks)
