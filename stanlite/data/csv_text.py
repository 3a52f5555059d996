"""A CSV or TSV file of data, with the checks that its rows are all data."""

import math
import re
from collections.abc import Collection, Sequence
from contextlib import suppress

import numpy as np

from stanlite.data.arrays import MISSING_TEXTS, Array, Misfit
from stanlite.data.cells import is_number
from stanlite.data.csv_file import COMMENT, CsvFile, is_value, plain_text
from stanlite.data.csv_layout import find_layout
from stanlite.data.tables import Table
from stanlite.errors import DataError, warn

_MOST_SUMMARIES = 5  # Rows at the end in which totals and means are sought.
_SUMMARY = re.compile(
    r"(?:(?:grand|sub)[ -]?)?(?:totals?|totale|totaal|sum|summe|somme|gesamt|mean|average|合计|合計)(?::| *\(.*\))?",
    re.I,
)


class TextTable(Table):
    def __init__(self, text: str, filename: str, names: Collection[str] = ()) -> None:
        text = plain_text(text)
        if not text.strip():
            raise DataError(f"the data file {filename} is empty")
        self._layout = find_layout(text, filename, names)
        self._file = CsvFile(text, filename, self._layout)
        super().__init__(filename, self._file.header, len(self._file.lines))
        self._refuse_unclear_rows()

    def _refuse_unclear_rows(self) -> None:
        # A row may leave out notes at its end. Were a number left out, the rest might have moved over.
        for count, line in self._file.short_rows.items():
            if any(is_number(cell) for place in range(count, len(self.header)) for cell in self.cells(place)):
                problem = f"this row has only {count} of the header's {len(self.header)} columns"
                raise self._file.fault(line, problem, "complete the row or, if it is a note, remove it")
        first = self._file.columns[0]
        marked = (
            [found.start() for found in re.finditer("(?m)^" + COMMENT.pattern, first)] if "#" in first else []
        )
        if 0 < len(marked) < self.length:
            line = self._file.lines[first.count("\n", 0, marked[0])]
            raise self._file.fault(line, "this may be a row or a comment", "remove the `#`, or the line")
        if not self._layout.is_separated and self.length > 1 and first.startswith("1,"):
            starts = [cell.partition(",")[0] for cell in first.split("\n")]
            if starts == [str(row + 1) for row in range(self.length)]:
                problem = "the commas may follow row numbers, or be decimal commas"
                raise self._file.fault(
                    self._file.lines[0], problem, "name both columns, or use decimal points"
                )

    def numbers(self, place: int, stop: int | None = None) -> Array:
        return self._file.numbers(place, slice(stop))

    def cells(self, place: int) -> list[str]:
        return self._file.cells(place)

    def is_blank_below_top(self, place: int) -> bool:
        return all(cell.strip().lower() in MISSING_TEXTS for cell in self.cells(place)[1:])

    def row_name(self, row: int) -> str:
        return f"line {self._file.lines[row]}"

    def check_rows(self, places: Sequence[int]) -> None:
        if not places:
            return
        for line, cells in self._layout.titles:
            if len(cells) > places[-1] and all(is_value(cells[place]) for place in places):
                problem = f"this looks like data, but the header is line {self._layout.header.line}"
                raise self._file.fault(line, problem, "move the header up, or remove this line")
        if not self.length:
            self._warn(self._layout.header.line, "there are no rows below the header")
        elif (
            len(self.header) == 1 and self._file.first_blank and self._file.first_blank < self._file.lines[-1]
        ):
            self._warn(self._file.first_blank, "an empty line is left out, though it may be a missing value")
        if self.length > 1:
            self._check_totals(places)

    def _check_totals(self, places: Sequence[int]) -> None:
        for column in self._file.columns.values():
            for line, label in zip(
                self._file.lines[::-1], column.rsplit("\n", _MOST_SUMMARIES)[:0:-1], strict=False
            ):
                if _SUMMARY.fullmatch(label.strip()):
                    problem = f"this row is labelled `{label.strip()}`, so it may sum up the others"
                    if column.split("\n").count(label) == 1:
                        raise self._file.fault(line, problem, "remove it or, if it is data, relabel it")
                    return self._warn(line, f"{problem}; it is read as data")
        with suppress(Misfit):
            if all(_ends_in_total(self.numbers(place)) for place in places):
                self._warn(self._file.lines[-1], "the last row is the sum of the others; it is read as data")

    def _warn(self, line: int, notice: str) -> None:
        warn(f"{self.source}, line {line}: {notice}")


def _ends_in_total(values: Array) -> bool:
    with np.errstate(all="ignore"):
        return bool(np.count_nonzero(values) > 3) and math.isclose(values[:-1].sum(), values[-1])
