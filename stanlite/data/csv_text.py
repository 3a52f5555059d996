"""CSV and TSV files, as spreadsheets and other programs save them."""

import csv
import math
import re
from array import array
from collections.abc import Collection, Iterator, Sequence
from contextlib import suppress
from functools import cached_property
from itertools import dropwhile, islice

import numpy as np

from stanlite.data.arrays import MISSING_TEXTS, Array, Misfit
from stanlite.data.cells import Marks, cell_numbers, is_number, marks_of
from stanlite.data.csv_layout import find_layout, is_blank, is_fence, rows_of
from stanlite.data.tables import Table
from stanlite.errors import DataError, warn
from stanlite.syntax.files import normalise

_CELLS_AT_ONCE = 20_000
_MOST_SUMMARIES = 5  # Rows at the end in which totals and means are sought.
_COMMENT = re.compile(r"#(?![A-Z/0]+[!?]?$)")  # A spreadsheet's `#N/A` is a bad value.
_SUMMARY = re.compile(
    r"(?:(?:grand|sub)[ -]?)?(?:totals?|totale|totaal|sum|summe|somme|gesamt|mean|average|合计|合計)(?::| *\(.*\))?",
    re.I,
)
_QUOTE_HINT = 'close the quote, or write a quote within text as ""'


class TextTable(Table):
    """Each column is kept as one string, which takes no more memory than the file."""

    def __init__(self, text: str, filename: str, names: Collection[str] = ()) -> None:
        text = normalise(text).removesuffix("\x1a")
        if not text.strip():
            raise DataError(f"the data file {filename} is empty")
        self.source, self._layout = filename, find_layout(text, filename, names)
        separator, (top, header), _, is_separated = self._layout
        self._usual_mark = "," if separator == ";" else "."
        self._lines = array("q")
        self._short: dict[int, int] = {}  # The first line that has only so many cells.
        self._blank: int | None = None  # The first empty line.
        if _has_row_names(text, separator, top, len(header)):
            header = ["", *header]
        elif not is_separated:  # So a comma is a decimal comma, and "" is a missing value.
            separator, text = ";", re.sub(r'(?m)^""$', "NA", text)
        self._columns = self._read(text, separator, top, len(header))
        super().__init__(filename, header, len(self._lines))
        self._refuse_unclear_rows()

    def _fault(self, line: int, problem: str, hint: str) -> DataError:
        return DataError(f"{self.source}, line {line}: {problem}", hint=hint)

    def _read(self, text: str, separator: str, top: int, width: int) -> list[str]:
        parts: list[list[str]] = [[] for _ in range(width)]
        rows = self._rows(text, separator, top, width)
        while chunk := list(islice(rows, 1 + _CELLS_AT_ONCE // width)):
            for part, cells in zip(parts, zip(*chunk, strict=True), strict=True):
                part.append("\n".join(cells))
        return ["\n".join(part) for part in parts]

    def _rows(self, text: str, separator: str, top: int, width: int) -> Iterator[list[str]]:
        last = top
        is_fenced = any(is_fence(cells) for _, cells in self._layout.titles)
        try:
            for end, cells in dropwhile(lambda row: row[0] <= top, rows_of(text, separator)):
                line, last = last + 1, end
                if end > line or (cells and cells[-1].endswith("\n")):
                    cells = self._on_one_line(cells, line, separator, width)
                if len(cells) != width or cells[0].lstrip()[:1] in "#`":
                    if is_blank(cells):
                        self._blank = self._blank or line
                        continue
                    if is_fenced and is_fence(cells) and not cells[0].strip("` "):
                        is_fenced = False
                        continue
                    if _COMMENT.match(cells[0]) and not any(map(_is_value, [cells[0][1:], *cells[1:]])):
                        continue
                    cells = self._fitted(cells, line, width)
                self._lines.append(line)
                yield cells
        except csv.Error:
            raise self._fault(
                last + 1, "a cell is too long, or a quote is never closed", _QUOTE_HINT
            ) from None

    def _on_one_line(self, cells: list[str], line: int, separator: str, width: int) -> list[str]:
        for cell in cells:
            if cell.count(separator) >= width - 1 and "\n" in cell.strip():
                raise self._fault(line, "a quote opens here and takes in the next row", _QUOTE_HINT)
        return [cell.replace("\n", " ") for cell in cells]

    def _fitted(self, cells: list[str], line: int, width: int) -> list[str]:
        if not is_blank(cells[width:]):
            hint = "name every column, row names too, and quote a value that holds the separator"
            raise self._fault(line, f"this row has {len(cells)} values, but the header has {width}", hint)
        if len(cells) < width:
            self._short.setdefault(len(cells), line)
        return cells[:width] + [""] * (width - len(cells))

    def _refuse_unclear_rows(self) -> None:
        # A row may leave out notes at its end. Were a number left out, the rest might have moved over.
        for count, line in self._short.items():
            if any(is_number(cell) for column in self._columns[count:] for cell in column.split("\n")):
                problem = f"this row has only {count} of the header's {len(self.header)} columns"
                raise self._fault(line, problem, "complete the row or, if it is a note, remove it")
        first = self._columns[0]
        marked = (
            [found.start() for found in re.finditer("(?m)^" + _COMMENT.pattern, first)]
            if "#" in first
            else []
        )
        if 0 < len(marked) < self.length:
            line = self._lines[first.count("\n", 0, marked[0])]
            raise self._fault(line, "this may be a row or a comment", "remove the `#`, or the line")
        if not self._layout.is_separated and self.length > 1 and first.startswith("1,"):
            starts = [cell.partition(",")[0] for cell in first.split("\n")]
            if starts == [str(row + 1) for row in range(self.length)]:
                problem = "the commas may follow row numbers, or be decimal commas"
                raise self._fault(self._lines[0], problem, "name both columns, or use decimal points")

    @cached_property
    def _marks(self) -> Marks:
        return marks_of(self._columns)

    def numbers(self, place: int, stop: int | None = None) -> Array:
        column = self._columns[place]
        if not self.length:
            return np.zeros(0)
        if stop is not None:
            column = "\n".join(column.split("\n", stop)[:stop])
        return cell_numbers(column, self._usual_mark, lambda: self._marks)

    def cells(self, place: int) -> list[str]:
        return self._columns[place].split("\n")

    def is_blank_below_top(self, place: int) -> bool:
        return all(cell.strip().lower() in MISSING_TEXTS for cell in self.cells(place)[1:])

    def row_name(self, row: int) -> str:
        return f"line {self._lines[row]}"

    def check_rows(self, places: Sequence[int]) -> None:
        if not places:
            return
        for line, cells in self._layout.titles:
            if len(cells) > places[-1] and all(_is_value(cells[place]) for place in places):
                problem = f"this looks like data, but the header is line {self._layout.header.line}"
                raise self._fault(line, problem, "move the header up, or remove this line")
        if not self.length:
            self._warn(self._layout.header.line, "there are no rows below the header")
        elif len(self.header) == 1 and self._blank and self._blank < self._lines[-1]:
            self._warn(self._blank, "an empty line is left out, though it may be a missing value")
        if self.length > 1:
            self._check_totals(places)

    def _check_totals(self, places: Sequence[int]) -> None:
        for column in self._columns:
            for line, label in zip(
                self._lines[::-1], column.rsplit("\n", _MOST_SUMMARIES)[:0:-1], strict=False
            ):
                if _SUMMARY.fullmatch(label.strip()):
                    problem = f"this row is labelled `{label.strip()}`, so it may sum up the others"
                    if column.split("\n").count(label) == 1:
                        raise self._fault(line, problem, "remove it or, if it is data, relabel it")
                    return self._warn(line, f"{problem}; it is read as data")
        with suppress(Misfit):
            if all(_ends_in_total(self.numbers(place)) for place in places):
                self._warn(self._lines[-1], "the last row is the sum of the others; it is read as data")

    def _warn(self, line: int, notice: str) -> None:
        warn(f"{self.source}, line {line}: {notice}")


def _is_value(cell: str) -> bool:
    with suppress(Misfit):
        return is_number(cell) or bool(cell_numbers(cell, ".", lambda: Marks(set(), set())).size)
    return cell.strip().lower() in MISSING_TEXTS - {""}


def _ends_in_total(values: Array) -> bool:
    with np.errstate(all="ignore"):
        return bool(np.count_nonzero(values) > 3) and math.isclose(values[:-1].sum(), values[-1])


def _has_row_names(text: str, separator: str, top: int, width: int) -> bool:
    """R's `write.table` starts each row with its name in quotes, for which the header has no heading."""
    found = re.match(rf'(?:[^\n]*+\n){{{top}}}("[^"\n]*"{re.escape(separator)}[^\n]*)', text)
    with suppress(csv.Error):
        if found and len(cells := next(rows_of(found[1], separator))[1]) == width + 1:
            return bool(cells[-1].strip()) and found[1].count('"') < 2 * len(cells)
    return False
