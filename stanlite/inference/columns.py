"""Stan variables as scalar columns, named and ordered as in Stan's CSV files."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from stanlite.protocols import FloatArray


def scalar_columns(variables: Mapping[str, Any]) -> dict[str, FloatArray]:
    """One column for each scalar, such as `m.2.1`, `z.real` or `pair:1`, from arrays with a row a draw."""
    return {label: column for name, value in variables.items() for label, column in _columns(name, value)}


def bracketed(column: str) -> str:
    """A CSV column's name as Stan code writes it: `m.2.1` is `m[2,1]`, and `pair:1` is `pair.1`."""
    parts = []
    for part in column.split(":"):
        name, *indices = part.split(".")
        suffix = f".{indices.pop()}" if indices and not indices[-1].isdigit() else ""
        parts.append(name + (f"[{','.join(indices)}]" if indices else "") + suffix)
    return ".".join(parts)


def _columns(name: str, value: Any) -> Iterator[tuple[str, FloatArray]]:
    if isinstance(value, tuple):
        for slot, member in enumerate(value, 1):  # An array of tuples is held as a tuple of arrays.
            yield from _columns(f"{name}:{slot}", member)
        return
    for index in _first_fastest(value.shape[1:]):
        column = value[:, *index]
        if np.iscomplexobj(column):
            yield f"{_label(name, index)}.real", column.real
            yield f"{_label(name, index)}.imag", column.imag
        else:
            yield _label(name, index), column


def _first_fastest(shape: tuple[int, ...]) -> Iterator[tuple[int, ...]]:
    return (index[::-1] for index in np.ndindex(*shape[::-1]))


def _label(name: str, index: tuple[int, ...]) -> str:
    return "".join([name, *(f".{i + 1}" for i in index)])
