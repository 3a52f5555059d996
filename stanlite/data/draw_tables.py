"""Reads a CSV file of draws, as CmdStan or RStan wrote it or as another program saved it again."""

import csv
import math
import os
import re
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from stanlite.data.cells import is_number
from stanlite.errors import DataError, UsageError
from stanlite.protocols import FloatArray
from stanlite.syntax.files import read_text

NOT_POSTERIOR = "the evidence needs draws from the posterior: sample with NUTS, or leave out `draws`"

_CHAINS_HINT = "give the CSV files of the chains, or their folder"
_MAX_BYTES = 2**33
_MOST_TITLES = 6  # Lines in which the header is sought.
_SETTING = re.compile(r"#\s*(\w+)\s*=\s*(\w+)")
_COMMENT = re.compile(r'\s*"?#(?!N/A|[A-Z/0]+[!?])')  # A spreadsheet's `#NUM!` is a bad value, not a comment.
_SEPARATORS = ",;\t|"
_FRAMING = re.compile(r'(?:"?sep=."?|`{3,}[A-Za-z]*)[,;\t ]*')  # Excel's first line, and Markdown's fence.


class OtherFile(DataError):
    """It holds something else than draws, as many of the files beside a run's chains do."""


class OtherMethod(UsageError):
    """It holds Stan's output, but not from MCMC."""


class Table(NamedTuple):
    """`numbers` has a column for each of `names`, which are some of the `header`'s."""

    source: str
    header: list[str]
    names: list[str]
    numbers: FloatArray


def read_table(path: str, is_wanted: Callable[[str], bool]) -> Table:
    """The wanted columns, with no saved warm-up. Output that is not from MCMC is refused."""
    is_any_file = os.path.isfile(path) and not path.lower().endswith(".csv")
    fault = OtherFile if is_any_file else DataError  # A program or an empty log is no damaged chain.
    text = read_text(path, "file of draws", fault, _MAX_BYTES)
    if re.match(r"\s*[{\[]\s*[-\d\"{}\[\]]", text):
        raise OtherFile(f"{path} holds JSON, not draws", hint=_CHAINS_HINT)
    settings: dict[str, str] = {}
    lines: list[tuple[int, str]] = []
    adapted_at = None
    for number, line in enumerate(re.split(r"\r*\n|\r", text) if "\r" in text else text.split("\n"), 1):
        if _COMMENT.match(line) and not (lines and _is_row(line, lines[-1][1])):
            if setting := _SETTING.search(line):
                settings.setdefault(setting[1], setting[2].lower())
            elif "Adaptation terminated" in line:
                if adapted_at is not None:
                    raise DataError(
                        f"{path}:{number}: another chain starts here", hint="give each chain's own file"
                    )
                adapted_at = number
        elif line.strip(f'{_SEPARATORS}" \xa0\x1a') and not _FRAMING.fullmatch(line):
            lines.append((number, line))
    _refuse_other_methods(path, settings)
    if not lines:
        raise fault(f"{path} has no draws")
    for start, (_, line) in enumerate(lines[:_MOST_TITLES], 1):  # noqa: B007
        separator = max(_SEPARATORS, key=re.sub(r"\[[^]]*\]", "", line).count)
        header = _header(line, separator)
        kept = [i for i, name in enumerate(header) if is_wanted(name)]
        if kept and 2 * sum(map(is_number, header)) < len(header):  # A summary names them in its rows.
            break
    else:
        problem = (
            f"{path}:{lines[0][0]}: this line should name the columns, but it has no parameter of the model"
        )
        raise (DataError if "stan_version_major" in settings else OtherFile)(
            problem, hint="give the output of this program"
        )
    if _is_diagnostic(header):
        raise OtherFile(f"{path} is a diagnostic file, whose values are unconstrained", hint=_CHAINS_HINT)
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


def _is_row(line: str, previous: str) -> bool:
    """Whether a line that starts with `#` has a number for each of the other cells of the row before it."""
    separator = max(_SEPARATORS, key=previous.count)
    cells = _cells(line, separator)
    return 1 < len(cells) == len(_header(previous, separator)) and all(map(is_number, cells[1:]))


def _is_diagnostic(header: list[str]) -> bool:
    """CmdStan's `diagnostic_file` has the coordinates, then their momenta, then their gradients."""
    names = [name for name in header if name and not name.endswith("__")]
    coordinates = names[: len(names) // 3]
    return bool(names) and names == [prefix + name for prefix in ("", "p_", "g_") for name in coordinates]


def _refuse_other_methods(path: str, settings: dict[str, str]) -> None:
    method = settings.get("method", "sample")
    if "fixed_param" in (settings.get("algorithm"), settings.get("sampler_t")):
        method = "fixed_param"
    if method not in ("sample", "sampling"):
        raise OtherMethod(f"{path} is from `{method}`, and {NOT_POSTERIOR}")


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
