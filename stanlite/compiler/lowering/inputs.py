"""Binds the variables that `marshal.pack_inputs` lays out."""

from collections.abc import Iterator, Mapping
from itertools import count

from stanlite.compiler import ir
from stanlite.compiler.layout import leaf_types
from stanlite.compiler.lowering import assignments, expressions
from stanlite.compiler.lowering.frames import Binding, Frame
from stanlite.compiler.lowering.values import Value, dense, from_leaves
from stanlite.syntax import ast
from stanlite.syntax.types import Type

# A variable's type, and for each axis an expression known to give its size, if there is one.
InputTypes = Mapping[str, tuple[Type, tuple[ast.Expr | None, ...]]]


def bind_inputs(frame: Frame, inputs: InputTypes, first_int: int = 0) -> None:
    slots = count(), count(first_int)
    for name, (type_, sizes) in inputs.items():
        found = (_leaf(frame, name, leaf_type, sizes, *slots) for leaf_type in leaf_types(type_))
        value = from_leaves(type_, found)
        if name in frame.assigned:
            value = assignments.assignable(frame, value, type_, name)
        frame.variables[name] = Binding(value)


def _leaf(
    frame: Frame,
    name: str,
    type_: Type,
    sizes: tuple[ast.Expr | None, ...],
    real_slots: Iterator[int],
    int_slots: Iterator[int],
) -> Value:
    build = frame.build
    if not type_.rank:
        header, slots = (ir.INPUT_INTS, int_slots) if type_.is_int else (ir.INPUT_REALS, real_slots)
        return build.load(header, next(slots), name)
    buffer = ir.new_buffer(name, not type_.is_int)
    build.emit(ir.Load(buffer, ir.INPUT_INTS, next(int_slots)))
    shape = []
    for axis in range(type_.rank):
        slot, size = next(int_slots), sizes[axis] if axis < len(sizes) else None
        shape.append(
            expressions.lower_scalar(frame, size) if size else build.load(ir.INPUT_INTS, slot, f"{name}_size")
        )
    return dense(build, buffer, 0, tuple(shape), type_)
