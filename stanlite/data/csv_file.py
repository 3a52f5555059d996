"""The reader of CSV and TSV files, as spreadsheets and other programs save them: of data, draws or a matrix."""

import csv
import re
from array import array
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cached_property
from itertools import dropwhile, islice

import numpy as np

from stanlite.data.arrays import MISSING_HINT, MISSING_TEXTS, Array, Misfit
from stanlite.data.cells import Marks, cell_numbers, is_number, marks_of
from stanlite.data.csv_layout import Layout, is_blank, is_fence, rows_of
from stanlite.errors import DataError
from stanlite.protocols import FloatArray
from stanlite.syntax.files import normalise

COMMENT = re.compile(r"#(?![A-Z/0]+[!?]?$)")  # A spreadsheet's `#N/A` is a bad value.

_CELLS_AT_ONCE, _FEWEST_ROWS_AT_ONCE = 20_000, 16
_QUOTE_HINT = 'close the quote, or write a quote within text as ""'


def plain_text(text: str) -> str:
    """As `CsvFile` and the search for its layout take it."""
    return normalise(text).removesuffix("\x1a")


class CsvFile:
    """The rows below a header, less blank ones and comments.

    `columns` has those whose heading `is_wanted`, by their place in `header`. Each is one string, its cells joined
    by newlines, which takes no more memory than the file. `lines` has each row's line.
    """

    def __init__(
        self, text: str, source: str, layout: Layout, is_wanted: Callable[[str], bool] = lambda _: True
    ) -> None:
        separator, (top, header), _, is_separated = layout
        self._usual_mark = "," if separator == ";" else "."
        if _has_row_names(text, separator, top, len(header)):
            header = ["", *header]
        elif not is_separated:  # So a comma is a decimal comma, and "" is a missing value.
            separator, text = ";", re.sub(r'(?m)^""$', "NA", text)
        self.source, self.header, self.lines = source, header, array("q")
        self.short_rows: dict[int, int] = {}  # The first line that has only so many cells.
        self.first_blank: int | None = None
        parts: dict[int, list[str]] = {place: [] for place, name in enumerate(header) if is_wanted(name)}
        rows = self._rows(text, separator, layout)
        if len(parts) < len(header):
            rows = ([cells[place] for place in parts] for cells in rows)
        while chunk := list(islice(rows, _FEWEST_ROWS_AT_ONCE + _CELLS_AT_ONCE // (len(parts) + 1))):
            for part, cells in zip(parts.values(), zip(*chunk, strict=True), strict=True):
                part.append("\n".join(cells))
        self.columns = {place: "\n".join(part) for place, part in parts.items()}

    def cells(self, place: int) -> list[str]:
        return self.columns[place].split("\n")

    def numbers(self, place: int, rows: slice = slice(None)) -> Array:
        """Some consecutive rows of a column. A cell that is no number is a `Misfit`."""
        count, column = len(range(len(self.lines))[rows]), self.columns[place]
        if not count:
            return np.zeros(0)
        if count < len(self.lines):
            column = "\n".join(column.split("\n", rows.stop or -1)[rows])
        return cell_numbers(column, self._usual_mark, lambda: self._marks)

    def matrix(self, places: list[int], rows: slice = slice(None)) -> FloatArray:
        """Those rows of several columns. A cell that is no number is an error that names its line."""
        lines = self.lines[rows]
        matrix = np.empty((len(lines), len(places)))
        for column, place in zip(matrix.T, places, strict=True):
            try:
                column[:] = self.numbers(place, rows)
            except Misfit as misfit:
                # A program's ways with missing data do not apply to a matrix.
                hint = None if misfit.hint == MISSING_HINT else misfit.hint
                raise self.fault(
                    lines[misfit.index[0]], f"`{self.header[place]}` {misfit.problem}", hint
                ) from None
        return matrix

    def refuse_short_rows(self, but: int | None = None) -> None:
        """`but` is a line that may be short."""
        for count, line in self.short_rows.items():
            if line != but:
                problem = f"this row has only {count} of the header's {len(self.header)} columns"
                raise self.fault(line, problem, "complete the row or, if it is a note, remove it")

    def fault(self, line: int, problem: str, hint: str | None) -> DataError:
        return DataError(f"{self.source}, line {line}: {problem}", hint=hint)

    @cached_property
    def _marks(self) -> Marks:
        return marks_of(list(self.columns.values()))

    def _is_comment(self, cells: list[str]) -> bool:
        return bool(COMMENT.match(cells[0])) and not any(map(is_value, [cells[0][1:], *cells[1:]]))

    def _rows(self, text: str, separator: str, layout: Layout) -> Iterator[list[str]]:
        last = top = layout.header.line
        width, is_fenced = len(self.header), any(is_fence(cells) for _, cells in layout.titles)
        try:
            for end, cells in dropwhile(lambda row: row[0] <= top, rows_of(text, separator)):
                line, last = last + 1, end
                if end > line or (cells and cells[-1].endswith("\n")):
                    cells = self._on_one_line(cells, line, separator)
                if len(cells) != width or cells[0].lstrip()[:1] in "#`":
                    if is_blank(cells):
                        self.first_blank = self.first_blank or line
                        continue
                    if is_fenced and is_fence(cells) and not cells[0].strip("` "):
                        is_fenced = False
                        continue
                    if self._is_comment(cells):
                        continue
                    cells = self._fitted(cells, line)
                self.lines.append(line)
                yield cells
        except csv.Error:
            raise self.fault(
                last + 1, "a cell is too long, or a quote is never closed", _QUOTE_HINT
            ) from None

    def _on_one_line(self, cells: list[str], line: int, separator: str) -> list[str]:
        for cell in cells:
            if cell.count(separator) >= len(self.header) - 1 and "\n" in cell.strip():
                raise self.fault(line, "a quote opens here and takes in the next row", _QUOTE_HINT)
        return [cell.replace("\n", " ") for cell in cells]

    def _fitted(self, cells: list[str], line: int) -> list[str]:
        width = len(self.header)
        if not is_blank(cells[width:]):
            hint = "name every column, row names too, and quote a value that holds the separator"
            raise self.fault(line, f"this row has {len(cells)} values, but the header has {width}", hint)
        if len(cells) < width:
            self.short_rows.setdefault(len(cells), line)
        return cells[:width] + [""] * (width - len(cells))


def is_value(cell: str) -> bool:
    with suppress(Misfit):
        return is_number(cell) or bool(cell_numbers(cell, ".", lambda: Marks(set(), set())).size)
    return cell.strip().lower() in MISSING_TEXTS - {""}


def _has_row_names(text: str, separator: str, top: int, width: int) -> bool:
    """R's `write.table` starts each row with its name in quotes, for which the header has no heading."""
    found = re.match(rf'(?:[^\n]*+\n){{{top}}}("[^"\n]*"{re.escape(separator)}[^\n]*)', text)
    with suppress(csv.Error):
        if found and len(cells := next(rows_of(found[1], separator))[1]) == width + 1:
            return bool(cells[-1].strip()) and found[1].count('"') < 2 * len(cells)
    return False
