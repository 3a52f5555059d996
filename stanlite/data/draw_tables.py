"""Reads a CSV file of draws, as CmdStan or RStan wrote it or as another program saved it again."""

import csv
import math
import re
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from stanlite.errors import DataError, UsageError
from stanlite.protocols import FloatArray
from stanlite.syntax.files import read_text

NOT_POSTERIOR = "the evidence needs draws from the posterior: sample with NUTS, or leave out `draws`"

_MAX_BYTES = 2**33
_MOST_TITLES = 6  # Lines in which the header is sought.
_SETTING = re.compile(r"#\s*(\w+)\s*=\s*(\w+)")
_COMMENT = re.compile(r'\s*"?#(?!N/A|[A-Z/0]+[!?])')  # A spreadsheet's `#NUM!` is a bad value, not a comment.
_SEPARATORS = ",;\t|"


class Table(NamedTuple):
    """`numbers` has a column for each of `names`, which are some of the `header`'s."""

    source: str
    header: list[str]
    names: list[str]
    numbers: FloatArray


def read_table(path: str, is_wanted: Callable[[str], bool]) -> Table:
    """The wanted columns, with no saved warm-up. Output that is not from MCMC is refused."""
    text = read_text(path, "file of draws", DataError, _MAX_BYTES)
    settings: dict[str, str] = {}
    lines: list[tuple[int, str]] = []
    adapted_at = None
    for number, line in enumerate(re.split(r"\r*\n|\r", text) if "\r" in text else text.split("\n"), 1):
        if _COMMENT.match(line):
            if setting := _SETTING.search(line):
                settings.setdefault(setting[1], setting[2].lower())
            elif "Adaptation terminated" in line:
                if adapted_at is not None:
                    raise DataError(
                        f"{path}:{number}: another chain starts here", hint="give each chain's own file"
                    )
                adapted_at = number
        elif line.strip(f'{_SEPARATORS}" \xa0\x1a') and not line.startswith(("sep=", "```")):
            lines.append((number, line))
    _refuse_other_methods(path, settings)
    if not lines:
        raise DataError(f"{path} has no draws")
    for start, (_, line) in enumerate(lines[:_MOST_TITLES], 1):  # noqa: B007
        separator = max(_SEPARATORS, key=re.sub(r"\[[^]]*\]", "", line).count)
        header = _header(line, separator)
        if kept := [i for i, name in enumerate(header) if is_wanted(name)]:
            break
    else:
        problem = (
            f"{path}:{lines[0][0]}: this line should name the columns, but it has no parameter of the model"
        )
        raise DataError(problem, hint="give the output of this program")
    rows = lines[start:]
    if rows and not text.endswith(("\n", "\r")) and len(_cells(rows[-1][1], separator)) < len(header):
        rows.pop()  # The run was stopped while it wrote this draw.
    warmup = _saved_warmup(settings) if adapted_at is None else sum(number < adapted_at for number, _ in rows)
    numbers = np.empty((max(len(rows) - warmup, 0), len(kept)))
    for row, (number, line) in zip(numbers, rows[warmup:], strict=True):
        cells = _cells(line, separator)
        if len(cells) < len(header) or any(cell.strip() for cell in cells[len(header) :]):
            raise DataError(f"{path}:{number}: there are {len(cells)} values, but {len(header)} columns")
        try:
            row[:] = [cells[i] for i in kept]
        except ValueError:
            row[:] = [_number(cells[i], separator, f"{path}:{number}: `{header[i]}`") for i in kept]
    return Table(path, header, [header[i] for i in kept], numbers)


def _refuse_other_methods(path: str, settings: dict[str, str]) -> None:
    method = settings.get("method", "sample")
    if "fixed_param" in (settings.get("algorithm"), settings.get("sampler_t")):
        method = "fixed_param"
    if method not in ("sample", "sampling"):
        raise UsageError(f"{path} is from `{method}`, and {NOT_POSTERIOR}")


def _saved_warmup(settings: dict[str, str]) -> int:
    """The number of rows, for a run that did not adapt and so did not mark the end."""
    iterations, thin = settings.get("num_warmup", settings.get("warmup", "0")), settings.get("thin", "1")
    if settings.get("save_warmup") in ("1", "true") and iterations.isdecimal() and thin.isdecimal():
        return math.ceil(int(iterations) / max(int(thin), 1))
    return 0


def _header(line: str, separator: str) -> list[str]:
    """A comma within `m[1,2]` separates nothing, even with no quotes."""
    shielded = re.sub(r"\[[^]]*\]", lambda found: found[0].replace(",", "\1"), line)
    names = [name.replace("\1", ",").strip() for name in _cells(shielded, separator)]
    while names and not names[-1]:
        names.pop()
    return names


def _cells(line: str, separator: str) -> list[str]:
    if '"' not in line:
        return line.split(separator)
    try:
        return next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    except csv.Error:
        return [line]


def _number(cell: str, separator: str, place: str) -> float:
    """A decimal comma can be told from a separator only where the separator is something else."""
    text = cell.strip().replace("\u2212", "-")
    try:
        return float(text if separator == "," or "." in text else text.replace(",", "."))
    except ValueError:
        raise DataError(f"{place} is {cell.strip()[:40]!r}, which is not a number") from None
