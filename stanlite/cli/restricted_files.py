"""The program and data that `stanlite restrict` writes."""

import hashlib
from pathlib import Path

from stanlite.output_files import FileKind

STAN_FILE, DATA_FILE = "model.stan", "data.json"
_MARK = "// Written by `stanlite restrict`. Checksums of the lines above and of the data: "


def marked(code: str, data: str) -> str:
    """The program with a last line by which a later run knows both files, unless they have been edited."""
    return f"{code}{_MARK}{_checksum(code)} {_checksum(data)}\n"


def _checksum(text: str) -> str:
    return hashlib.sha256(text.encode(errors="backslashreplace")).hexdigest()[:12]


def _is_as_written(path: Path) -> bool:
    if not (program := path.with_name(STAN_FILE)).is_file():
        return False
    code, _, last_line = program.read_text("utf-8", "replace").rpartition(_MARK)
    checksums = last_line.split()
    own = code if path == program else path.read_text("utf-8", "replace")
    return len(checksums) == 2 and _checksum(own) in checksums


RESTRICTED = FileKind("as `stanlite restrict` left it", _is_as_written)
