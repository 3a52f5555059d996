"""Which types stand in for which: int for real, and either for complex, in containers too."""

from collections.abc import Sequence

from stanlite.syntax.types import Type

_COSTS = {  # By the kind wanted, then the kind found.
    ("real", "int"): 1,
    ("complex", "real"): 1,
    ("complex", "int"): 2,
    ("complex_vector", "vector"): 1,
    ("complex_row_vector", "row_vector"): 1,
    ("complex_matrix", "matrix"): 1,
}


def promotion_cost(wanted: Type, found: Type) -> int | None:
    """How many promotions turn `found` into `wanted`, or None if none do."""
    if wanted.dims != found.dims:
        return None
    if wanted.kind != found.kind:
        return _COSTS.get((wanted.kind, found.kind))
    return total_cost(wanted.members, found.members) if wanted.members else 0


def total_cost(wanted: Sequence[Type], found: Sequence[Type]) -> int | None:
    if len(wanted) != len(found):
        return None
    total = 0
    for pair in zip(wanted, found, strict=True):
        cost = promotion_cost(*pair)
        if cost is None:
            return None
        total += cost
    return total


def promotes(found: Type, wanted: Type) -> bool:
    return promotion_cost(wanted, found) is not None


def common_type(first: Type, second: Type) -> Type | None:
    """The narrowest type to which both promote."""
    if promotes(second, first):
        return first
    if promotes(first, second):
        return second
    if not first.members or (first.dims, len(first.members)) != (second.dims, len(second.members)):
        return None
    members = tuple(filter(None, map(common_type, first.members, second.members)))
    return Type("tuple", first.dims, members) if len(members) == len(first.members) else None


def is_discrete(type_: Type) -> bool:
    """Whether it holds only ints."""
    return all(map(is_discrete, type_.members)) if type_.members else type_.is_int


def contains_int(type_: Type) -> bool:
    return type_.is_int or any(map(contains_int, type_.members))
