"""Promotes the arguments of a call, matches their shapes, and chooses a built-in's overload by their types."""

from collections.abc import Sequence

from stanlite.compiler.lowering.frames import Argument, Frame
from stanlite.compiler.lowering.values import Grid, Index, Value, converted
from stanlite.errors import UnsupportedError
from stanlite.syntax.spans import NOWHERE, Span
from stanlite.syntax.types import Type
from stanlite.typecheck.overloads import resolve_builtin, resolve_operator


def promoted(frame: Frame, args: Sequence[Argument], params: Sequence[Type]) -> list[Argument]:
    return [
        Argument(converted(frame.build, arg.value, arg.type, param), param, arg.varies)
        for arg, param in zip(args, params, strict=True)
    ]


def common_shape(frame: Frame, names: Sequence[str], values: Sequence[Value], span: Span = NOWHERE) -> Index:
    """The shape of the containers among `values`, which must agree; that of a scalar if there are none."""
    grids = [(name, value) for name, value in zip(names, values, strict=True) if isinstance(value, Grid)]
    for name, grid in grids[1:]:
        words = f"{grids[0][0]} has size ", f", but {name} has size ", "; they must match"
        frame.require_shape(grids[0][1].shape, grid.shape, span, *words)
    return grids[0][1].shape if grids else ()


def operator(frame: Frame, op: str, args: Sequence[Argument], span: Span) -> Value:
    resolved = resolve_operator(op, tuple(arg.type for arg in args))
    assert resolved
    return frame.unit.dispatch.builtin(frame, *resolved, args, span)


def by_name(frame: Frame, name: str, args: Sequence[Argument], span: Span) -> Value:
    """A call that the compiler makes itself."""
    signature = resolve_builtin(name, tuple(arg.type for arg in args), True)
    if signature is None:
        types = ", ".join(str(arg.type) for arg in args)
        raise UnsupportedError(f"`{name}({types})` is not supported", span.location)
    return frame.unit.dispatch.builtin(frame, name, signature, args, span)
