"""Expressions that move between a container and its flat form, in Stan's order of coordinates."""

from typing import Any

from numpy.typing import NDArray

from stanlite.syntax import ast
from stanlite.syntax.parser import parse_functions
from stanlite.syntax.types import Type
from stanlite.typecheck.names import Namer, template

_TO_SHAPE = {
    Type("vector"): "flat",
    Type("row_vector"): "flat'",
    Type("matrix"): "to_matrix(flat, size1, size2)",
    Type("real", 1): "to_array_1d(flat)",
}


def flat_values(values: NDArray[Any], kind: Type) -> NDArray[Any]:
    return (values.swapaxes(-1, -2) if kind.matrix_rank == 2 else values).reshape(-1)


class Flattening:
    """Types that no built-in covers get a function of their own, collected in `functions`."""

    def __init__(self, namer: Namer) -> None:
        self.namer = namer
        self.functions: list[ast.Function] = []
        self._made: dict[tuple[str, Type], str] = {}

    def shaped(self, flat: ast.Expr, kind: Type, shape: tuple[ast.Expr, ...]) -> ast.Expr:
        """A vector of scalars as a value of type `kind`."""
        if kind in _TO_SHAPE:
            return template(_TO_SHAPE[kind], flat=flat, size1=shape[0], size2=shape[-1])
        return ast.Call(self.function("from_scalars", kind), (flat, *shape))

    def nested(self, flat: ast.Expr, kind: Type, shape: tuple[ast.Expr, ...]) -> ast.Expr:
        """A one-dimensional array of vectors or matrices as a value of type `kind`."""
        return flat if kind.dims == 1 else ast.Call(self.function("from_items", kind), (flat, *shape))

    def flat(self, value: ast.Expr, kind: Type, shape: tuple[ast.Expr, ...]) -> ast.Expr:
        if kind in _TO_SHAPE:
            return value if kind == Type("vector") else ast.Call("to_vector", (value,))
        return ast.Call(self.function("to_scalars", kind), (value, *shape))

    def function(self, job: str, kind: Type) -> str:
        if (job, kind) not in self._made:
            name = self._made[job, kind] = self.namer.fresh(f"{kind.kind}_array_{job}")
            self.functions += parse_functions(self.text(name, job, kind), "<generated>")
        return self._made[job, kind]

    def text(self, name: str, job: str, kind: Type) -> str:
        flat, whole, used = map(self.namer.fresh, ("flat", "whole", "used"))
        sizes = [self.namer.fresh(f"size{axis + 1}") for axis in range(kind.rank)]
        depth = kind.dims if job == "from_items" else kind.rank
        indexes = [self.namer.fresh(f"index{axis + 1}") for axis in range(depth)]
        axes = list(range(depth))
        if depth == kind.dims + 2:
            axes[-2:] = axes[-1], axes[-2]
        loops = "".join(f"for ({indexes[axis]} in 1:{sizes[axis]}) {{" for axis in axes)
        item, arguments = f"{whole}[{', '.join(indexes)}]", ", ".join(f"int {size}" for size in sizes)
        if job == "to_scalars":
            head = f"vector {name}({kind} {whole}, {arguments}) {{ vector[{' * '.join(sizes)}] {flat};"
            step, result = f"{flat}[{used}] = {item};", flat
        else:
            source = "vector" if job == "from_scalars" else kind.element.array()
            inner = f"[{', '.join(sizes[kind.dims :])}]" if kind.matrix_rank else ""
            declared = f"array[{', '.join(sizes[: kind.dims])}] {kind.kind}{inner}"
            head = f"{kind} {name}({source} {flat}, {arguments}) {{ {declared} {whole};"
            step, result = f"{item} = {flat}[{used}];", whole
        return f"{head} int {used} = 0; {loops} {used} += 1; {step} {'}' * depth} return {result}; }}"
