"""Stan's types, without sizes or constraints."""

from __future__ import annotations

from dataclasses import dataclass

_RANKS = {"vector": 1, "row_vector": 1, "matrix": 2}


@dataclass(frozen=True, slots=True)
class Type:
    """`dims` array dimensions around a `kind`, which is a Stan keyword, "function", "string" or "unknown"."""

    kind: str
    dims: int = 0
    members: tuple[Type, ...] = ()  # Of a tuple.

    def __str__(self) -> str:
        name = self.kind
        if name == "tuple":
            name = f"tuple({', '.join(map(str, self.members))}{',' * (len(self.members) == 1)})"
        return f"array[{',' * (self.dims - 1)}] {name}" if self.dims else name

    def array(self, dims: int = 1) -> Type:
        """This type inside `dims` more array dimensions, or fewer if negative."""
        return Type(self.kind, self.dims + dims, self.members)

    @property
    def element(self) -> Type:
        """This type with no array dimensions."""
        return Type(self.kind, 0, self.members)

    @property
    def matrix_rank(self) -> int:
        """How many indexes the element takes: 1 for vectors, 2 for matrices."""
        return _RANKS.get(self.kind.removeprefix("complex_"), 0)

    @property
    def rank(self) -> int:
        """How many indexes reach a scalar or a tuple."""
        return self.dims + self.matrix_rank

    @property
    def is_int(self) -> bool:
        """An int, or an array of them."""
        return self.kind == "int"

    @property
    def is_complex(self) -> bool:
        return self.kind.startswith("complex")


INT = Type("int")
REAL = Type("real")
COMPLEX = Type("complex")
VECTOR = Type("vector")
ROW_VECTOR = Type("row_vector")
MATRIX = Type("matrix")
COMPLEX_VECTOR = Type("complex_vector")
COMPLEX_ROW_VECTOR = Type("complex_row_vector")
COMPLEX_MATRIX = Type("complex_matrix")
VOID = Type("void")
STRING = Type("string")
FUNCTION = Type("function")
UNKNOWN = Type("unknown")


def tuple_of(*members: Type) -> Type:
    return Type("tuple", 0, members)


@dataclass(frozen=True, slots=True)
class Signature:
    """One overload. `data_only` has the positions of arguments that may not depend on parameters."""

    params: tuple[Type, ...]
    result: Type
    data_only: frozenset[int] = frozenset()
