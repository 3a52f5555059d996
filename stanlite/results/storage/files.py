"""Saving a result, and loading it again."""

import os
from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import IO, Any

from stanlite import __version__
from stanlite.calls import checked_call
from stanlite.errors import DataError, UnsupportedError, UsageError
from stanlite.output_files import FileKind, Place
from stanlite.results.fit import Fit
from stanlite.results.storage.archive import Damaged, Reader, Writer
from stanlite.results.storage.forms import Form, require

_FORMAT, _VERSION = "stanlite", 1
_ZIP, _PICKLE = b"PK", b"\x80"
_FORM_MODULES = ("evidence_forms", "fit_forms", "regression_forms", "latent_forms")


def _kinds() -> Iterator[tuple[str, tuple[type, Form]]]:
    """Each kind's name, class and form. A module is imported only if the kind sought has not come yet."""
    for name in _FORM_MODULES:
        yield from import_module(f"stanlite.results.storage.{name}").RESULTS.items()


def save(result: object, path: Place) -> None:
    for kind, (class_, form) in _kinds():
        if isinstance(result, class_):
            writer = Writer()
            document = {"format": _FORMAT, "version": _VERSION, "written_by": __version__}
            stored = {"kind": kind} | form.write(result, writer)
            return saved_file(kind).write(path, partial(writer.write, document | {"result": stored}))
    raise UnsupportedError(f"a {type(result).__name__} cannot be saved")


def saved_file(kind: str) -> FileKind:
    """The files that hold one kind of result, by its name in the format."""

    def holds_one(path: Path) -> bool:
        with path.open("rb") as file, suppress(Damaged, RecursionError):
            match Reader(file).document():
                case {"format": found_format, "result": {"kind": found_kind}}:
                    return (found_format, found_kind) == (_FORMAT, kind)
        return False

    return FileKind(f"a saved result of the kind `{kind}`", holds_one)


@checked_call
def load(path: Place) -> Any:
    """The result that `save` wrote. Nothing is unpickled or compiled."""
    if not isinstance(path, str | os.PathLike) or "\0" in os.fsdecode(path):
        raise UsageError(f"`load` takes the path of a saved result, not {path!r}")
    try:
        with open(os.path.expanduser(path), "rb") as file:
            return _read(file, os.fsdecode(path))
    except OSError as error:
        raise DataError(f"cannot read {os.fsdecode(path)}: {error.strerror or error}") from None
    except MemoryError:
        raise DataError(f"{os.fsdecode(path)} does not fit in memory") from None
    except (Damaged, RecursionError) as damage:
        hint = "copy it again from where it was saved"
        raise DataError(f"{os.fsdecode(path)} is damaged: {damage}", hint=hint) from None


def _read(file: IO[bytes], name: str) -> Any:
    start = file.read(len(_ZIP))
    require(start, "it is empty")
    reader = Reader(file) if start == _ZIP else None
    document = reader.document() if reader else None
    if reader is None or not isinstance(document, dict) or document.get("format") != _FORMAT:
        hint = "it looks like a pickle, which is never opened" if start.startswith(_PICKLE) else None
        raise DataError(
            f"{name} is not a saved stanlite result", hint=hint or "`save` and `--save` write one"
        )
    version: Any = document.get("version")
    require(type(version) is int and version >= 1, "it has no version")
    if version > _VERSION:
        raise UnsupportedError(
            f"{name} has version {version} of the format, from stanlite {document.get('written_by')}, "
            f"and stanlite {__version__} reads up to version {_VERSION}",
            hint="pip install --upgrade stanlite",
        )
    stored: Any = document.get("result")
    require(isinstance(stored, dict) and isinstance(stored.get("kind"), str), "it has no result")
    for kind, (_, form) in _kinds():
        if kind == stored["kind"]:
            return form.read(stored, reader)
    raise UnsupportedError(
        f"{name} is from stanlite {document.get('written_by')}, and holds a kind of result, "
        f"`{stored['kind']}`, that stanlite {__version__} does not know",
        hint="pip install --upgrade stanlite",
    )


def is_saved(path: object) -> bool:
    """Whether a file that may also be text is meant as a saved result."""
    if not isinstance(path, str | os.PathLike) or not os.path.isfile(path):
        return False
    try:
        with open(path, "rb") as file:
            return file.read(4) == _ZIP + b"\3\4" or os.fsdecode(path).endswith(".stanlite")
    except OSError:  # Its own reader will say so.
        return False


def with_fit_loaded(draws: object) -> object:
    """`draws` as they are, unless they name a saved fit."""
    paths: Sequence[Any] = draws if isinstance(draws, list | tuple) else [draws]
    if not any(map(is_saved, paths)):
        return draws
    if len(paths) > 1:
        raise UsageError("a saved fit has all its chains, and must be the only file in `draws`")
    if not isinstance(fit := load(paths[0]), Fit):
        raise UsageError(
            f"{paths[0]} is a saved {type(fit).__name__}, with no draws of a Stan program",
            hint="save the result of `sample`",
        )
    return fit
