"""Fix parameters, or parts of them, at constrained values.

The values become data, so other values need no new program. The priors of fixed parameters stay, since they
may depend on free ones. A parameter that is fixed in part is rebuilt in transformed parameters.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from stanlite.compiler.constants import Evaluate
from stanlite.errors import UsageError
from stanlite.rewrite.coordinates import merging_order
from stanlite.rewrite.fixings import Fixing, Path, label, literal_index, positions, read_fixings
from stanlite.rewrite.flattening import Flattening, flat_values
from stanlite.rewrite.implied_bounds import ImpliedBounds
from stanlite.syntax import ast
from stanlite.syntax.types import Type
from stanlite.syntax.walk import children, map_children, variable_names, walk
from stanlite.typecheck.names import Namer, free_shape, substituted, template, transformed, unconstrained_type

_LIMITS = ("lower", "upper", "offset", "multiplier")


@dataclass(frozen=True, slots=True)
class Restricted:
    program: ast.Program  # Not typed.
    data: dict[str, Any]  # To add to the model's own.


def restrict(program: ast.Program, fixed: Mapping[str, Any], evaluate: Evaluate) -> Restricted:
    """Keys are as `"sigma"`, `"beta[1]"`, `"z[2]"` or `"unconstrained(theta)[1]"`."""
    builder = _Builder(program, read_fixings(program.parameters, fixed, evaluate), evaluate)
    return Restricted(builder.build(), builder.values)


class _Builder:
    def __init__(self, program: ast.Program, fixings: dict[Path, Fixing], evaluate: Evaluate) -> None:
        self.program, self.fixings, self.evaluate = program, fixings, evaluate
        self.namer = Namer(program)
        self.flattening = Flattening(self.namer)
        self.data = list(program.data)
        self.values: dict[str, Any] = {}
        self.checks: list[ast.Declare] = []  # They end the transformed data.
        self.free: dict[str, ast.SizedType] = {}
        self.origins: dict[str, str] = {}
        self.implied = ImpliedBounds(self.free, self.free_in)
        # Partly fixed parameters as the parameters block can write them, and as the transformed data can:
        # there zeros stand for the free elements, which nothing reads.
        self.in_parameters: dict[str, ast.Expr] = {}
        self.in_data: dict[str, ast.Expr] = {}
        self.blanks: dict[str, ast.Expr] = {}

    def build(self) -> ast.Program:
        rebuilt = []
        for parameter in self.program.parameters:
            name = parameter.name
            value = self.part((name,), parameter.declared)
            if value != ast.Variable(name):
                self.in_parameters[name] = _without_jacobians(value)
                self.in_data[name] = substituted(self.in_parameters[name], self.blanks)
                rebuilt.append(
                    replace(parameter, declared=unconstrained_type(parameter.declared), value=value)
                )
        spans = {parameter.name: parameter.span for parameter in self.program.parameters}
        return replace(
            self.program,
            functions=(*self.program.functions, *self.flattening.functions),
            data=tuple(self.data),
            transformed_data=(*self.program.transformed_data, *self.checks),
            parameters=tuple(
                ast.Declare(name, substituted(declared, self.in_parameters), span=spans[self.origins[name]])
                for name, declared in self.free.items()
            ),
            transformed_parameters=(*rebuilt, *self.program.transformed_parameters),
        )

    def part(self, path: Path, declared: ast.SizedType) -> ast.Expr:
        """Declare what stands for a parameter or one of its members, and give its value."""
        fixing, stem = self.fixings.get(path), label(path).replace(".", "_")
        if fixing is None and any(other[: len(path)] == path for other in self.fixings):
            return ast.TupleLiteral(
                tuple(self.part((*path, i), m) for i, m in enumerate(declared.members, 1))
            )
        if fixing is None or fixing.is_whole:
            name = stem if len(path) == 1 else self.namer.fresh(stem)
            if fixing is None:
                return self.add_parameter(name, declared, path)
            value = (
                fixing.values.item()
                if isinstance(fixing.values, np.ndarray) and not fixing.values.ndim
                else fixing.values
            )
            return self.add_fixed(name, declared, value, path)
        if fixing.unconstrained:
            shape = free_shape(declared)
            plain = ast.SizedType("vector" if len(shape) == 1 else "matrix", shape, declared.array_sizes)
            return transformed(declared, self.scalars(path, stem, plain, fixing), "jacobian")
        if declared.keyword.endswith("ordered"):
            return self.ordered(path, stem, declared, fixing)
        return (self.items if declared.is_structured else self.scalars)(path, stem, declared, fixing)

    def add_parameter(self, name: str, declared: ast.SizedType, path: Path) -> ast.Variable:
        self.free[name], self.origins[name] = declared, str(path[0])
        if declared.keyword in ("real", "vector") and not declared.array_sizes:
            zero = ast.RealLiteral(0.0)
            self.blanks[name] = ast.Call("rep_vector", (zero, *declared.sizes)) if declared.sizes else zero
        return ast.Variable(name)

    def add_data(self, stem: str, declared: ast.SizedType, value: Any) -> ast.Variable:
        name = self.namer.fresh(stem)
        self.data.append(ast.Declare(name, declared))
        self.values[name] = value
        return ast.Variable(name)

    def add_count(self, stem: str, count: int) -> ast.Variable:
        return self.add_data(stem, ast.SizedType("int", lower=ast.IntLiteral(0)), int(count))

    def add_fixed(self, name: str, declared: ast.SizedType, value: Any, path: Path) -> ast.Variable:
        """Data called `name`, checked against those of its bounds that are known."""
        declared = substituted(self.with_known_bounds(declared, name, path), self.in_data)
        hidden = any(getattr(node, "name", None) == name for node in walk(*self.program.transformed_data))
        if variable_names(declared) <= {declaration.name for declaration in self.data} and not hidden:
            self.data.append(ast.Declare(name, declared))
            self.values[name] = value
        else:
            # The data block comes before the transformed data that these sizes or bounds need.
            source = self.add_data(
                f"{name}_value", self.with_data_sizes(unconstrained_type(declared), name), value
            )
            self.checks.append(ast.Declare(name, declared, source))
        return ast.Variable(name)

    def with_data_sizes(self, declared: ast.SizedType, stem: str) -> ast.SizedType:
        def change(node: Any) -> Any:
            if isinstance(node, ast.SizedType):
                return map_children(node, change)
            if variable_names(node) <= {declaration.name for declaration in self.data}:
                return node
            return self.add_count(f"{stem}_size", self.evaluate(node))

        return map_children(declared, change)

    def with_known_bounds(
        self, declared: ast.SizedType, name: str, path: Path, value: ast.Expr | None = None
    ) -> ast.SizedType:
        """The type of fixed values. A bound that depends on free parameters is passed on to those."""
        value = value or ast.Variable(name)
        members = tuple(
            self.with_known_bounds(m, name, path, ast.Member(value, i))
            for i, m in enumerate(declared.members, 1)
        )
        declared = replace(declared, offset=None, multiplier=None, members=members)
        for side, other, extreme in (("lower", "upper", "min"), ("upper", "lower", "max")):
            bound = getattr(declared, side)
            if bound is not None and self.free_in(bound):
                limit = value
                if declared.shape:
                    limit = ast.Call(
                        extreme, (self.flattening.flat(value, declared.unsized, declared.shape),)
                    )
                self.implied.require(bound, other, limit, label(path), whole=value)
                declared = replace(declared, lower=None) if side == "lower" else replace(declared, upper=None)
        return declared

    def free_in(self, expr: ast.Node) -> set[str]:
        """The parameters of which `expr` reads free elements."""
        if isinstance(expr, ast.Indexed) and self.is_fixed(expr):
            return set()
        if isinstance(expr, ast.Variable):
            return {expr.name} if expr.name in self.free or expr.name in self.in_parameters else set()
        return set().union(*map(self.free_in, children(expr)))

    def is_fixed(self, part: ast.Indexed) -> bool:
        name = part.base.name if isinstance(part.base, ast.Variable) else ""
        fixing, picks = self.fixings.get((name,)), [literal_index(index) for index in part.indexes]
        if fixing is None or fixing.unconstrained or any(pick is None for pick in picks):
            return False
        if name not in self.in_data or not variable_names(self.in_data[name]).isdisjoint(self.free):
            return False
        try:
            return bool(np.all(fixing.mask[positions(fixing.mask.shape, picks)]))
        except IndexError:
            return False

    def add_order(self, stem: str, mask: Any) -> tuple[ast.Variable, ast.Variable, ast.Variable]:
        n_free, n_fixed = (
            self.add_count(f"{stem}_n_free", (~mask).sum()),
            self.add_count(f"{stem}_n_fixed", mask.sum()),
        )
        return (
            n_free,
            n_fixed,
            self.add_indexes(f"{stem}_order", ast.Binary("+", n_free, n_fixed), merging_order(mask)),
        )

    def add_indexes(self, stem: str, count: ast.Expr, indexes: Any) -> ast.Variable:
        return self.add_data(stem, ast.SizedType("int", (), (count,), lower=ast.IntLiteral(1)), indexes)

    def scalars(self, path: Path, stem: str, declared: ast.SizedType, fixing: Fixing) -> ast.Expr:
        """A container of reals: its free and its fixed elements each make a vector."""
        kind = declared.unsized
        mask, values = flat_values(fixing.mask, kind), flat_values(fixing.values, kind)
        n_free, n_fixed, order = self.add_order(stem, mask)

        def vector_type(word: str, count: ast.Expr, chosen: Any) -> ast.SizedType:
            limits = {name: getattr(declared, name) for name in _LIMITS}
            if any(limit is not None and limit.type.rank for limit in limits.values()):
                at = self.add_indexes(f"{stem}_{word}_at", count, np.flatnonzero(chosen) + 1)
                for name, limit in limits.items():
                    if limit is not None and limit.type.rank:
                        flat = self.flattening.flat(limit, kind, declared.shape)
                        limits[name] = ast.Indexed(flat, (at,), type=Type("vector"))
            return ast.SizedType("vector", (count,), **limits)

        fixed_type = vector_type("fixed", n_fixed, mask)
        fixed = self.add_fixed(self.namer.fresh(f"{stem}_fixed"), fixed_type, values[mask], path)
        free = self.add_parameter(self.namer.fresh(f"{stem}_free"), vector_type("free", n_free, ~mask), path)
        merged = template("append_row(free, fixed)[order]", free=free, fixed=fixed, order=order)
        return self.flattening.shaped(merged, kind, declared.shape)

    def items(self, path: Path, stem: str, declared: ast.SizedType, fixing: Fixing) -> ast.Expr:
        """An array of structured values, each of which is either free or fixed."""
        inner = fixing.mask.shape[len(declared.array_sizes) :]
        values = fixing.values.reshape(-1, *inner)
        mask = fixing.mask.reshape(len(values), -1).all(axis=1)
        n_free, n_fixed, order = self.add_order(stem, mask)
        fixed_type, free_type = (
            replace(declared, array_sizes=(n_fixed,)),
            replace(declared, array_sizes=(n_free,)),
        )
        fixed = self.add_fixed(self.namer.fresh(f"{stem}_fixed"), fixed_type, values[mask], path)
        free = self.add_parameter(self.namer.fresh(f"{stem}_free"), free_type, path)
        merged = template("append_array(free, fixed)[order]", free=free, fixed=fixed, order=order)
        return self.flattening.nested(merged, declared.unsized, declared.shape)

    def ordered(self, path: Path, stem: str, declared: ast.SizedType, fixing: Fixing) -> ast.Expr:
        """Each free element is a real, between the element before it and the next fixed one."""
        mask, positive = fixing.mask, declared.keyword == "positive_ordered"
        fixed_type = ast.SizedType("vector", (ast.IntLiteral(int(mask.sum())),))
        fixed = self.add_data(f"{stem}_fixed", fixed_type, fixing.values[mask])
        numbers = np.cumsum(mask).reshape(mask.shape)
        elements: list[ast.Expr] = []
        for row in np.ndindex(mask.shape[:-1]):
            given = fixing.values[row][mask[row]]
            if (np.diff(given, prepend=0 if positive else -np.inf) <= 0).any():
                wanted = "positive and increasing" if positive else "increasing"
                raise UsageError(f"cannot fix `{label(path)}` at {given.tolist()}: its elements are {wanted}")
            previous: ast.Expr | None = ast.IntLiteral(0) if positive else None
            for k in range(mask.shape[-1]):
                number = int(numbers[row][k]) + (not mask[row][k])
                nearest = ast.Indexed(fixed, (ast.IntLiteral(number),)) if mask[row][k:].any() else None
                if mask[row][k] and nearest is not None:
                    previous = nearest
                else:
                    name = self.namer.fresh("_".join([stem, *(str(i + 1) for i in (*row, k))]))
                    previous = self.add_parameter(
                        name, ast.SizedType("real", lower=previous, upper=nearest), path
                    )
                elements.append(previous)
        return self.flattening.shaped(
            ast.Unary("'", ast.RowLiteral(tuple(elements))), declared.unsized, declared.shape
        )


def _without_jacobians(value: Any) -> Any:
    if isinstance(value, ast.Call) and value.name.endswith("_jacobian"):
        return replace(value, name=value.name.removesuffix("jacobian") + "constrain")
    return map_children(value, _without_jacobians)
