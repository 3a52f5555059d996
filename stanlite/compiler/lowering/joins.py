"""Brings together a value that several branches or returns may give."""

from stanlite.compiler import ir
from stanlite.compiler.builder import Builder
from stanlite.compiler.layout import leaf_types
from stanlite.compiler.lowering.values import (
    Value,
    as_atom,
    as_grid,
    copy_into,
    dense,
    element_count,
    from_leaves,
    leaves,
)
from stanlite.syntax.types import Type


class Join:
    def __init__(self, build: Builder, type_: Type, name: str) -> None:
        self._build, self.type = build, type_
        self._leaves = [
            (
                leaf_type,
                ir.new_buffer(name, not leaf_type.is_int)
                if leaf_type.rank
                else build.cell(name, 0 if leaf_type.is_int else 0.0),
                [build.cell(f"{name}_size", 0) for _ in range(leaf_type.rank)],
            )
            for leaf_type in leaf_types(type_)
        ]

    def set(self, value: Value) -> None:
        build = self._build
        for leaf, (leaf_type, home, size_cells) in zip(leaves(value), self._leaves, strict=True):
            if not leaf_type.rank:
                build.emit(ir.Write(home, as_atom(leaf)))
                continue
            shape = as_grid(leaf).shape
            for cell, size in zip(size_cells, shape, strict=True):
                build.emit(ir.Write(cell, size))
            build.emit(ir.Allocate(home, element_count(build, shape)))
            copy_into(build, dense(build, home, 0, shape, leaf_type), leaf, leaf_type, first=True)

    def get(self) -> Value:
        build = self._build
        found = (
            dense(build, home, 0, tuple(map(build.read, size_cells)), leaf_type)
            if size_cells
            else build.read(home)
            for leaf_type, home, size_cells in self._leaves
        )
        return from_leaves(self.type, found)
