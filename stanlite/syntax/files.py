"""Text files as editors and other programs write them."""

import codecs
import os
from pathlib import Path

from stanlite.errors import ProgramError, StanliteError
from stanlite.syntax.limits import MAX_CHARACTERS

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_source(path: str | os.PathLike[str]) -> str:
    """A Stan file's text, with `\\n` line ends."""
    return normalise(read_text(path, "Stan file", ProgramError, max_bytes=4 * MAX_CHARACTERS))


def normalise(text: str) -> str:
    text = text.removeprefix("\ufeff")
    if "\r" in text:
        return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    return text


def read_text(path: str | os.PathLike[str], what: str, error: type[StanliteError], max_bytes: int) -> str:
    """A fault is an `error` that names `what`."""
    name = os.fspath(path)
    text = decode(_read_bytes(name, what, error, max_bytes))
    if text is None:
        raise error(f"the {what} {name} is not text, or is damaged", hint="save it as plain text in UTF-8")
    return text


def decode(content: bytes) -> str | None:
    """UTF-8, UTF-16 or UTF-32, or failing those Latin-1. None if it is not text."""
    encoding = _wide_encoding(content)
    try:
        text = content.decode(encoding or "utf-8-sig")
    except UnicodeDecodeError:
        if encoding:
            return None
        text = content.removeprefix(codecs.BOM_UTF8).decode("latin-1")
    return None if "\0" in text else text


def _read_bytes(name: str, what: str, error: type[StanliteError], max_bytes: int) -> bytes:
    content = bytearray()
    try:
        with open(name, "rb") as file:
            while len(content) <= max_bytes and (chunk := file.read(1 << 20)):
                content += chunk
                if b"\0" * 8 in chunk:  # No text has this, and a device may go on for ever.
                    break
    except FileNotFoundError:
        raise error(f"the {what} {name} does not exist", hint=_where_looked(Path(name))) from None
    except IsADirectoryError:
        raise error(f"the {what} {name} is a folder", hint="give the path of a file") from None
    except (OSError, ValueError) as fault:
        shown = name if len(name) < 200 else name[:200] + "..."
        raise error(f"cannot read the {what} {shown!r}: {getattr(fault, 'strerror', fault)}") from None
    if len(content) > max_bytes:
        raise error(f"the {what} {name} is larger than the limit of {max_bytes:,} bytes")
    return bytes(content)


def _wide_encoding(content: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return encoding
    match [byte == 0 for byte in content[:4]]:  # With no mark, the first characters are ASCII.
        case [False, True, False, True]:
            return "utf-16-le"
        case [True, False, True, False]:
            return "utf-16-be"
    return None


def _where_looked(path: Path) -> str:
    from difflib import get_close_matches

    try:
        near = get_close_matches(path.name, os.listdir(path.parent), n=1, cutoff=0.8)
        if near and near[0] != path.name:
            return f"did you mean {path.with_name(near[0])}?"
        return "check the path" if path.is_absolute() else f"the path is taken from {Path.cwd()}"
    except OSError:
        return f"there is no folder {path.parent}"
