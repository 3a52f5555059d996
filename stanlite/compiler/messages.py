"""The text of what a running program prints, and of its failures."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from stanlite.compiler.marshal import unpack
from stanlite.errors import EvaluationError
from stanlite.protocols import FloatArray, Status
from stanlite.syntax.spans import Span
from stanlite.syntax.types import Type


@dataclass(frozen=True, slots=True)
class Site:
    """Words, with the types of the values that go between them. With a `status`, a failure."""

    span: Span
    parts: tuple[str | Type, ...]
    status: Status | None

    def text(self, packed: FloatArray) -> str:
        types = [part for part in self.parts if isinstance(part, Type)]
        values: Iterator[Any] = iter(unpack(packed, types))
        return "".join(part if isinstance(part, str) else _shown(next(values), part) for part in self.parts)

    def error(self, packed: FloatArray) -> EvaluationError:
        return EvaluationError(self.text(packed), self.span.location if self.span.end else None)


def _shown(value: Any, type_: Type) -> str:
    """As Stan prints it."""
    if type_.dims and type_.members:
        items = (_shown(_item(value, i), type_.array(-1)) for i in range(_length(value)))
        return f"[{','.join(items)}]"
    if type_.members:
        return f"({','.join(map(_shown, value, type_.members))})"
    if np.ndim(value):
        return f"[{','.join(_shown(item, Type('real')) for item in value)}]"
    if np.iscomplexobj(value):
        return f"({value.real:g},{value.imag:g})"
    return str(value) if isinstance(value, int | np.integer) else f"{value:g}"


def _length(value: Any) -> int:
    return _length(value[0]) if isinstance(value, tuple) else len(value)


def _item(value: Any, i: int) -> Any:
    return tuple(_item(member, i) for member in value) if isinstance(value, tuple) else value[i]
