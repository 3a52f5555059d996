"""One program in which any set of unconstrained coordinates is fixed; the data say which."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from stanlite.errors import UsageError
from stanlite.syntax import ast
from stanlite.typecheck.checker import check_program
from stanlite.typecheck.names import Namer, free_shape, template, transformed, unconstrained_type


@dataclass(frozen=True, slots=True)
class CoordinateProgram:
    """Its only parameter, `free`, has the free coordinates in order; the model's own are rebuilt from it.

    Its log density with the Jacobian equals the full model's at the merged point, constants included.
    """

    program: ast.Program
    free: str
    data_names: tuple[str, str, str, str]  # The two counts, the fixed values, and the merging order.

    def data(self, point: ArrayLike, mask: ArrayLike) -> dict[str, Any]:
        """What to add to the model's data to fix the coordinates in `mask` at their values in `point`."""
        values, fixed = np.asarray(point, float), np.asarray(mask)
        if values.ndim != 1 or fixed.shape != values.shape or (fixed.size and fixed.dtype != bool):
            raise UsageError("the point and the mask need one number and one truth value for each coordinate")
        fixed = fixed.astype(bool)
        if not np.isfinite(values[fixed]).all():
            raise UsageError("a coordinate can only be fixed at a finite value")
        parts = (int((~fixed).sum()), int(fixed.sum()), values[fixed], merging_order(fixed))
        return dict(zip(self.data_names, parts, strict=True))


def merging_order(fixed: np.ndarray[Any, Any]) -> np.ndarray[Any, Any]:
    """For each item, its place from 1 among the free ones followed by the fixed ones."""
    return np.argsort(np.argsort(fixed, kind="stable")) + 1


def restrict_coordinates(program: ast.Program) -> CoordinateProgram:
    namer = Namer(program)
    free, n_free, n_fixed, fixed, order = map(
        namer.fresh, ("u_free", "n_free", "n_fixed", "u_fixed", "u_order")
    )
    count = ast.SizedType("int", lower=ast.IntLiteral(0))
    dim = template("a + b", a=n_free, b=n_fixed)
    data = (
        ast.Declare(n_free, count),
        ast.Declare(n_fixed, count),
        ast.Declare(fixed, ast.SizedType("vector", (ast.Variable(n_fixed),))),
        ast.Declare(order, ast.SizedType("int", (), (dim,), lower=ast.IntLiteral(1), upper=dim)),
    )
    reader = _Reader(namer)
    merged = template("append_row(free, fixed)[order]", free=free, fixed=fixed, order=order)
    steps = (
        ast.Declare(reader.point, ast.SizedType("vector", (dim,)), merged),
        ast.Declare(reader.used, ast.SizedType("int"), ast.IntLiteral(0)),
        *(step for p in program.parameters for step in reader.read(ast.Variable(p.name), p.declared)),
    )
    rebuilt = tuple(replace(p, declared=unconstrained_type(p.declared)) for p in program.parameters)
    program = replace(
        program,
        data=program.data + data,
        parameters=(ast.Declare(free, ast.SizedType("vector", (ast.Variable(n_free),))),),
        transformed_parameters=(*rebuilt, ast.Block(steps), *program.transformed_parameters),
    )
    return CoordinateProgram(check_program(program), free, (n_free, n_fixed, fixed, order))


class _Reader:
    """Writes the statements that take each parameter from the coordinates, in Stan's order."""

    def __init__(self, namer: Namer) -> None:
        self.namer = namer
        self.point, self.used = namer.fresh("u"), namer.fresh("u_used")

    def read(self, place: ast.Expr, declared: ast.SizedType) -> tuple[ast.Stmt, ...]:
        if declared.array_sizes:
            index = ast.Variable(self.namer.fresh("i"))
            limits: dict[str, Any] = {
                name: ast.Indexed(limit, (index,), type=limit.type.array(-1))
                for name in ("lower", "upper", "offset", "multiplier")
                if (limit := getattr(declared, name)) is not None and limit.type.dims
            }
            inner = replace(declared, array_sizes=declared.array_sizes[1:], **limits)
            return self.loop(index, declared.array_sizes[0], self.read(ast.Indexed(place, (index,)), inner))
        if declared.members:
            members = enumerate(declared.members, 1)
            return tuple(step for i, member in members for step in self.read(ast.Member(place, i), member))
        if declared.unsized.is_complex and declared.sizes:
            indexes = tuple(ast.Variable(self.namer.fresh("i")) for _ in declared.sizes)
            steps = self.read(ast.Indexed(place, indexes), ast.SizedType("complex"))
            for index, size in zip(indexes, declared.sizes, strict=True):
                steps = self.loop(index, size, steps)
            return steps
        value, count = self.unconstrained(declared)
        value = (
            transformed(declared, value, "jacobian") if declared.is_structured else _bounded(declared, value)
        )
        return ast.Assign(place, value), ast.Assign(ast.Variable(self.used), count, "+")

    def loop(self, index: ast.Variable, size: ast.Expr, body: tuple[ast.Stmt, ...]) -> tuple[ast.Stmt, ...]:
        return (ast.For(index.name, ast.IntLiteral(1), size, ast.Block(body)),)

    def unconstrained(self, declared: ast.SizedType) -> tuple[ast.Expr, ast.Expr]:
        """The next coordinates in the shape that the type's transform takes, and their number."""
        names = {"u": self.point, "used": self.used}
        if declared.keyword == "complex":
            return template("to_complex(u[used + 1], u[used + 2])", **names), ast.IntLiteral(2)
        shape = free_shape(declared) if declared.is_structured else declared.sizes
        if not shape:
            return template("u[used + 1]", **names), ast.IntLiteral(1)
        count = shape[0] if len(shape) == 1 else ast.Binary("*", shape[0], shape[1])
        value = template("u[(used + 1):(used + count)]", count=count, **names)
        if len(shape) == 2:
            value = ast.Call("to_matrix", (value, *shape))
        return ast.Unary("'", value) if declared.keyword == "row_vector" else value, count


def _bounded(declared: ast.SizedType, free: ast.Expr) -> ast.Expr:
    lower, upper = declared.lower, declared.upper
    if lower is not None and upper is not None:
        return ast.Call("lower_upper_bound_jacobian", (free, lower, upper))
    if lower is not None:
        return ast.Call("lower_bound_jacobian", (free, lower))
    if upper is not None:
        return ast.Call("upper_bound_jacobian", (free, upper))
    if declared.offset is None and declared.multiplier is None:
        return free
    shift, scale = declared.offset or ast.IntLiteral(0), declared.multiplier or ast.IntLiteral(1)
    return ast.Call("offset_multiplier_jacobian", (free, shift, scale))
