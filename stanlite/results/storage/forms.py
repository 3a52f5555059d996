"""The forms that a saved value can take. Each writes a value as JSON, and checks it on the way back."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from stanlite.errors import UnsupportedError
from stanlite.results.storage.archive import Damaged, Reader, Writer

_NOT_FINITE = {"NaN": math.nan, "Inf": math.inf, "-Inf": -math.inf}


@dataclass(frozen=True, slots=True)
class Form:
    write: Callable[[Any, Writer], Any]
    read: Callable[[Any, Reader], Any]


def _expect(stored: Any, kinds: tuple[type, ...], what: str) -> Any:
    if type(stored) not in kinds:
        raise Damaged(f"it is not {what}")
    return stored


def _plain(kind: type, what: str) -> Form:
    return Form(lambda value, _: kind(value), lambda stored, _: _expect(stored, (kind,), what))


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
NUMBER = Form(_write_number, _read_number)
SETTING = Form(
    lambda value, writer: _write_number(value, writer) if isinstance(value, float) else value,
    lambda stored, _: _expect(stored, (str, int, float, bool), "a number or a word"),
)


def word(*choices: str) -> Form:
    def read(stored: Any, _: Reader) -> Any:
        if stored not in choices:
            raise Damaged(f"it is not one of {', '.join(choices)}")
        return stored

    return Form(TEXT.write, read)


def array(*ranks: int) -> Form:
    """Of reals, with one of these numbers of dimensions."""

    def read(stored: Any, reader: Reader) -> np.ndarray:
        values = reader.array(TEXT.read(stored, reader))
        if values.ndim not in ranks or values.dtype.kind == "c":
            raise Damaged("its array has the wrong shape or type")
        return values.astype(float, copy=False)

    return Form(lambda value, writer: writer.add(value), read)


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


STAN_VALUE = Form(_write_value, _read_value)  # An array of any numbers or, for a tuple, a list of values.


def optional(form: Form) -> Form:
    return Form(
        lambda value, writer: None if value is None else form.write(value, writer),
        lambda stored, reader: None if stored is None else form.read(stored, reader),
    )


def sequence(form: Form) -> Form:
    return Form(
        lambda values, writer: [form.write(value, writer) for value in values],
        lambda stored, reader: tuple(form.read(item, reader) for item in _expect(stored, (list,), "a list")),
    )


def by_name(form: Form) -> Form:
    def read(stored: Any, reader: Reader) -> dict[str, Any]:
        return {name: _field(stored, name, form, reader) for name in _expect(stored, (dict,), "an object")}

    return Form(lambda values, writer: {name: form.write(x, writer) for name, x in values.items()}, read)


def record(
    make: Callable[..., Any], take: Callable[[Any], Mapping[str, Any]] | None = None, /, **fields: Form
) -> Form:
    """An object with these keys, from which `make` builds the value. Keys that a later release adds are ignored.

    Each key's value is the attribute of that name, unless `take` gives it.
    """

    def write(value: Any, writer: Writer) -> dict[str, Any]:
        taken = take(value) if take else {}
        return {
            name: form.write(taken[name] if name in taken else getattr(value, name), writer)
            for name, form in fields.items()
        }

    def read(stored: Any, reader: Reader) -> Any:
        _expect(stored, (dict,), "an object")
        return make(**{name: _field(stored, name, form, reader) for name, form in fields.items()})

    return Form(write, read)


def one_of(**kinds: tuple[type, Form]) -> Form:
    """A record whose key `kind` names its form. A value takes the first that fits its class."""

    def write(value: Any, writer: Writer) -> Any:
        for kind, (class_, form) in kinds.items():
            if isinstance(value, class_):
                return {"kind": kind} | form.write(value, writer)
        raise UnsupportedError(f"a {type(value).__name__} cannot be saved")

    def read(stored: Any, reader: Reader) -> Any:
        kind = _field(_expect(stored, (dict,), "an object"), "kind", word(*kinds), reader)
        return kinds[kind][1].read(stored, reader)

    return Form(write, read)


def require(holds: object, fault: str) -> None:
    if not holds:
        raise Damaged(fault)


def _field(stored: dict[str, Any], name: str, form: Form, reader: Reader) -> Any:
    """A key that is absent counts as null, so an optional one can be added with no new version."""
    try:
        return form.read(stored.get(name), reader)
    except Damaged as damage:
        raise Damaged(f"in `{name}`, {damage}" if name in stored else f"`{name}` is missing") from None
