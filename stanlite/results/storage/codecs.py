"""The types that a saved value can have. Each codec writes a value as JSON, and checks it on the way back."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from stanlite.errors import UnsupportedError
from stanlite.results.storage.archive import Damaged, Reader, Writer

_NOT_FINITE = {"NaN": math.nan, "Inf": math.inf, "-Inf": -math.inf}


@dataclass(frozen=True, slots=True)
class Codec:
    write: Callable[[Any, Writer], Any]
    read: Callable[[Any, Reader], Any]


def _expect(stored: Any, kinds: tuple[type, ...], what: str) -> Any:
    if type(stored) not in kinds:
        raise Damaged(f"it is not {what}")
    return stored


def _plain(kind: type, what: str) -> Codec:
    return Codec(lambda value, _: kind(value), lambda stored, _: _expect(stored, (kind,), what))


def _write_number(value: Any, _: Writer) -> Any:
    return (
        float(value)
        if math.isfinite(value)
        else "NaN"
        if math.isnan(value)
        else "Inf"
        if value > 0
        else "-Inf"
    )


def _read_number(stored: Any, _: Reader) -> float:
    if isinstance(stored, str) and stored in _NOT_FINITE:
        return _NOT_FINITE[stored]
    try:
        return float(_expect(stored, (int, float), "a number"))
    except OverflowError:
        raise Damaged("it is too large") from None


TEXT, WHOLE, FLAG = _plain(str, "text"), _plain(int, "a whole number"), _plain(bool, "true or false")
NUMBER = Codec(_write_number, _read_number)
SETTING = Codec(
    lambda value, writer: _write_number(value, writer) if isinstance(value, float) else value,
    lambda stored, _: _expect(stored, (str, int, float, bool), "a number or a word"),
)


def word(*choices: str) -> Codec:
    def read(stored: Any, _: Reader) -> Any:
        if stored not in choices:
            raise Damaged(f"it is not one of {', '.join(choices)}")
        return stored

    return Codec(TEXT.write, read)


def array(*ranks: int) -> Codec:
    """Of reals, with one of these numbers of dimensions."""

    def read(stored: Any, reader: Reader) -> np.ndarray:
        values = reader.array(TEXT.read(stored, reader))
        if values.ndim not in ranks or values.dtype.kind == "c":
            raise Damaged("its array has the wrong shape or type")
        return values.astype(float, copy=False)

    return Codec(lambda value, writer: writer.add(value), read)


def _write_value(value: Any, writer: Writer) -> Any:
    return (
        [_write_value(member, writer) for member in value] if isinstance(value, tuple) else writer.add(value)
    )


def _read_value(stored: Any, reader: Reader) -> Any:
    if isinstance(stored, list):
        require(stored, "a tuple has no members")
        return tuple(_read_value(member, reader) for member in stored)
    values = reader.array(TEXT.read(stored, reader))
    return values if values.ndim else values.item()


STAN_VALUE = Codec(_write_value, _read_value)  # An array of any numbers or, for a tuple, a list of values.


def optional(codec: Codec, absent: Any = None) -> Codec:
    return Codec(
        lambda value, writer: None if value is None else codec.write(value, writer),
        lambda stored, reader: absent if stored is None else codec.read(stored, reader),
    )


def sequence(codec: Codec) -> Codec:
    return Codec(
        lambda values, writer: [codec.write(value, writer) for value in values],
        lambda stored, reader: tuple(codec.read(item, reader) for item in _expect(stored, (list,), "a list")),
    )


def by_name(codec: Codec) -> Codec:
    def read(stored: Any, reader: Reader) -> dict[str, Any]:
        return {name: _field(stored, name, codec, reader) for name in _expect(stored, (dict,), "an object")}

    return Codec(lambda values, writer: {name: codec.write(x, writer) for name, x in values.items()}, read)


def record(name: str, take: Callable[[Any], Mapping[str, Any]] | None = None, /, **fields: Codec) -> Codec:
    """An object with these keys, from which the reader's builder of this `name` makes the value.

    Each key's value is the attribute of that name, unless `take` gives it. Keys that a later release adds are
    ignored.
    """

    def write(value: Any, writer: Writer) -> dict[str, Any]:
        taken = take(value) if take else {}
        return {
            key: codec.write(taken[key] if key in taken else getattr(value, key), writer)
            for key, codec in fields.items()
        }

    def read(stored: Any, reader: Reader) -> Any:
        _expect(stored, (dict,), "an object")
        return reader.builders[name](
            **{key: _field(stored, key, codec, reader) for key, codec in fields.items()}
        )

    return Codec(write, read)


def one_of(**kinds: Codec) -> Codec:
    """A record whose key `kind` names its codec. A class states its kind as `_saved_as`; an error's is `failure`."""

    def write(value: Any, writer: Writer) -> Any:
        kind = "failure" if isinstance(value, Exception) else getattr(value, "_saved_as", None)
        if kind not in kinds:
            raise UnsupportedError(f"a {type(value).__name__} cannot be saved")
        return {"kind": kind} | kinds[kind].write(value, writer)

    def read(stored: Any, reader: Reader) -> Any:
        kind = _field(_expect(stored, (dict,), "an object"), "kind", word(*kinds), reader)
        return kinds[kind].read(stored, reader)

    return Codec(write, read)


def require(holds: object, fault: str) -> None:
    if not holds:
        raise Damaged(fault)


def _field(stored: dict[str, Any], name: str, codec: Codec, reader: Reader) -> Any:
    """A key that is absent counts as null, so an optional one can be added with no new version."""
    try:
        return codec.read(stored.get(name), reader)
    except Damaged as damage:
        raise Damaged(f"in `{name}`, {damage}" if name in stored else f"`{name}` is missing") from None
