"""A column of text as numbers, in the spellings of spreadsheets. A column is its cells joined by newlines."""

import re
from collections.abc import Callable
from contextlib import suppress

import numpy as np

from stanlite.data.arrays import MISSING_HINT, MISSING_TEXTS, Array, Misfit

_OTHER = {".": ",", ",": "."}
_TRUTHS = {"true": "1", "false": "0"}
_LEAD = "[1-9][0-9]{0,2}"
_SPACED = re.compile(rf"[+-]?{_LEAD}(?:[ \xa0\u202f\u2009'’][0-9]{{3}})+(?:[.,][0-9]*)?")


def _cell(pattern: str) -> re.Pattern[str]:
    return re.compile(rf"^[^\S\n]*[+\-\u2212]?(?:{pattern})[^\S\n]*$", re.MULTILINE)


# 1.234 and 1,234 may each be a little over 1, or over a thousand.
_UNCLEAR = {mark: _cell(rf"{_LEAD}[{mark}][0-9]{{3}}") for mark in _OTHER}
_FRACTION = {
    mark: _cell(rf"(?!{_LEAD}[{mark}][0-9]{{3}}\b)[0-9]*[{mark}][0-9]+(?:[eE][+-]?[0-9]+)?")
    for mark in _OTHER
}
_GROUPED = {
    mark: _cell(rf"{_LEAD}(?:[{other}][0-9]{{3}})+(?:[{mark}][0-9]*)?") for mark, other in _OTHER.items()
}
_SURELY_GROUPED = {
    mark: _cell(rf"{_LEAD}(?:[{other}][0-9]{{3}})+(?:[{other}][0-9]{{3}}|[{mark}][0-9]+)")
    for mark, other in _OTHER.items()
}


def is_number(cell: str) -> bool:
    return re.fullmatch(r"[+\-\u2212]?[.,]?\d[\d.,]*(?:[eE][+-]?\d+)?", cell.strip()) is not None


def decimal_marks(column: str) -> set[str]:
    """Those that some cell shows beyond doubt."""
    marks = {mark for mark in _OTHER if mark in column and _FRACTION[mark].search(column)}
    return marks or {
        m for m, other in _OTHER.items() if other in column and _SURELY_GROUPED[m].search(column)
    }


def cell_numbers(column: str, usual_mark: str, marks_in_file: Callable[[], set[str]]) -> Array:
    """`usual_mark` is the decimal mark that goes with the file's separator."""
    mark = _decimal_mark(column, usual_mark, marks_in_file)
    other = _OTHER[mark]
    if other not in column and "_" not in column:  # Python would read 1_2 as 12.
        with suppress(ValueError):
            return np.array(column.replace(mark, ".").split("\n"), np.float64)
    may_group = _SURELY_GROUPED[mark].search(column) is not None
    cells = column.split("\n")
    values = np.empty(len(cells))
    for row, cell in enumerate(cells):
        text = cell.strip().replace("\u2212", "-")
        if may_group and _GROUPED[mark].match(text):
            text = text.replace(other, "")
        elif _SPACED.fullmatch(text):
            text = re.sub(r"[\s'’]", "", text)
        try:
            if other in text or "_" in text:
                raise ValueError
            values[row] = float(_TRUTHS.get(text.lower(), text).replace(mark, "."))
        except ValueError:
            raise _misfit(cells, row, mark) from None
    return values


def _decimal_mark(column: str, usual: str, marks_in_file: Callable[[], set[str]]) -> str:
    if marks := decimal_marks(column):
        return usual if usual in marks else marks.pop()
    for mark, pattern in _UNCLEAR.items():
        if mark in column and (unclear := pattern.search(column)):
            marks = marks_in_file()
            if marks == {mark} or (mark == usual and marks != {_OTHER[mark]}):
                return mark
            text = unclear[0].strip()
            raise Misfit(
                f"is {text}, which may mean {text.replace(mark, '')} or {float(_plain(text)):g}",
                (column.count("\n", 0, unclear.start()),),
                f"remove the thousands separators or, if this is a fraction, write it once as {text}0",
            )
    return "," if "," in column and "." not in column else "."


def _plain(text: str) -> str:
    return text.replace(",", ".").replace("\u2212", "-")


def _misfit(cells: list[str], row: int, mark: str) -> Misfit:
    text = cells[row].strip()
    if text.lower() in MISSING_TEXTS or text in (".", "#N/A"):
        return Misfit(f"is missing ({text or 'an empty cell'})", (row,), MISSING_HINT)
    if is_number(text) and _OTHER[mark] in text:
        problem = f"is {text[:40]}, but the column's decimal mark is `{mark}`"
        return Misfit(problem, (row,), "use one decimal mark, and no thousands separators")
    if not any(map(is_number, cells[:1000])):
        hint = "code categories as 1, 2, ..., and write dates and amounts as plain numbers"
    elif row in (0, len(cells) - 1):
        hint = "write a plain number or, if this row holds units or notes, remove it"
    else:
        hint = "write a plain number, such as -12.5"
    return Misfit(f"is the text {text[:40]!r}, not a number", (row,), hint)
