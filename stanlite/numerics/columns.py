"""Stan variables as scalar columns, named and ordered as in Stan's CSV files."""

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np

from stanlite.protocols import FloatArray


def scalar_columns(
    variables: Mapping[str, Any], tuple_dims: Mapping[str, int] | None = None
) -> dict[str, FloatArray]:
    """One column for each scalar, such as `m.2.1`, `z.real` or `pair:1`, from arrays with a row a draw.

    Only `tuple_dims` tells an array of tuples, `a.2:1`, from a tuple of arrays, `a:1.2`.
    """
    return dict(
        pair for name, value in variables.items() for pair in _columns(name, value, tuple_dims or {}, name)
    )


def bracketed(column: str) -> str:
    """A CSV column's name as Stan code writes it: `m.2.1` is `m[2,1]`, and `pair:1` is `pair.1`."""
    parts = []
    for part in column.split(":"):
        name, *indices = part.split(".")
        suffix = f".{indices.pop()}" if indices and not indices[-1].isdigit() else ""
        parts.append(name + (f"[{','.join(indices)}]" if indices else "") + suffix)
    return ".".join(parts)


def _columns(
    name: str, value: Any, tuple_dims: Mapping[str, int], path: str
) -> Iterator[tuple[str, FloatArray]]:
    if isinstance(value, tuple):  # An array of tuples is held as a tuple of arrays.
        for index in _first_fastest(_shape(value)[1 : 1 + tuple_dims.get(path, 0)]):
            for slot, member in enumerate(_at(value, index), 1):
                yield from _columns(f"{_label(name, index)}:{slot}", member, tuple_dims, f"{path}:{slot}")
        return
    for index in _first_fastest(value.shape[1:]):
        column = value[:, *index]
        if np.iscomplexobj(column):
            yield f"{_label(name, index)}.real", column.real
            yield f"{_label(name, index)}.imag", column.imag
        else:
            yield _label(name, index), column


def _shape(value: Any) -> tuple[int, ...]:
    return _shape(value[0]) if isinstance(value, tuple) else tuple(value.shape)


def _at(value: Any, index: tuple[int, ...]) -> Any:
    return tuple(_at(member, index) for member in value) if isinstance(value, tuple) else value[:, *index]


def _first_fastest(shape: tuple[int, ...]) -> Iterator[tuple[int, ...]]:
    return (index[::-1] for index in np.ndindex(*shape[::-1]))


def _label(name: str, index: tuple[int, ...]) -> str:
    return "".join([name, *(f".{i + 1}" for i in index)])


def some_of_each(labels: Iterable[str], most: int) -> list[str]:
    """At most this many scalars, in order. Variables take turns, so a long one cannot crowd out the rest."""
    counts, turns = Counter[str](), {}
    for label in labels:
        counts[variable := label.partition("[")[0]] += 1
        turns[label] = counts[variable]
    kept = set(sorted(turns, key=turns.__getitem__)[:most])
    return [label for label in turns if label in kept]


def has_rows(value: Any, count: int) -> bool:
    """Whether each array of a Stan value, which may be a tuple, has so many draws."""
    if isinstance(value, tuple):
        return all(has_rows(member, count) for member in value)
    return bool(np.shape(value)[:1] == (count,))
