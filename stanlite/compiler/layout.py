"""How a value of each Stan type lies in memory."""

from collections.abc import Iterator

from stanlite.syntax.types import Type


def member_types(type_: Type) -> tuple[Type, ...]:
    """The parts that are stored apart: a tuple's members, or real and imaginary parts. Otherwise none."""
    if type_.is_complex:
        return (Type(type_.kind.removeprefix("complex").removeprefix("_") or "real", type_.dims),) * 2
    return tuple(member.array(type_.dims) for member in type_.members)


def leaf_types(type_: Type) -> Iterator[Type]:
    if not (members := member_types(type_)):
        yield type_
    for member in members:
        yield from leaf_types(member)


def storage_order(type_: Type) -> tuple[int, ...]:
    """The axes from slowest to fastest, as in Stan's unconstrained order: arrays by row, matrices by column."""
    axes = tuple(range(type_.rank))
    return (*axes[:-2], axes[-1], axes[-2]) if type_.matrix_rank == 2 else axes
