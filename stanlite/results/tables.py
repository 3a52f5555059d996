"""A result as people read it: one table with its notes and warnings, as text or as HTML."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

_CELL = "padding:0.2em 0.9em 0.2em 0;font-variant-numeric:tabular-nums"
_LINE = "margin:0.4em 0;text-align:left"
_WARNING = f"{_LINE};padding:0.3em 0.7em;border-left:3px solid #cc3311;background:rgba(204,51,17,0.08)"
_LONG = 12  # Rows, beneath which a warning would be out of sight.
# The colours of cells that must catch the eye.
_FLAGS = {"NO": "#cc3311", "doubtful": "#cc3311", "no evidence": "#cc3311", "imprecise": "#b8620a"}


@dataclass(frozen=True, slots=True)
class Table:
    """The first cell of a row names it. Cells of a `numeric` table stand to the right."""

    rows: Sequence[Sequence[str]]
    header: Sequence[str] = ()
    captions: Sequence[str] = ()
    notes: Sequence[str] = ()
    warnings: Sequence[str] = ()
    numeric: bool = False
    below: "Table | None" = None  # A second table, beneath.

    def text(self) -> str:
        table = [self.header, *self.rows] if self.header else self.rows
        widths = [max(map(len, column)) for column in zip(*table, strict=True)]
        pad = str.rjust if self.numeric else str.ljust
        lines = [
            "  ".join([name.ljust(widths[0]), *map(pad, cells, widths[1:])]).rstrip()
            for name, *cells in table
        ]
        lines += [*self.captions, *(f"note: {note}" for note in self.notes)]
        lines += [f"warning: {warning}" for warning in self.warnings]
        return "\n".join([*lines, "", self.below.text()] if self.below else lines)

    def html(self) -> str:
        """Styled in place, in the colours of what surrounds it. The classes keep MathJax from users' `$`."""
        rows = "".join(self._row(cells, "td") for cells in self.rows)
        head = f"<thead>{self._row(self.header, 'th')}</thead>" if self.header else ""
        parts = (
            [f'<div style="overflow-x:auto"><table>{head}<tbody>{rows}</tbody></table></div>'] if rows else []
        )
        parts += [f'<p style="{_LINE};opacity:0.75">{prose(line)}</p>' for line in self.captions]
        doubts = [f'<p style="{_WARNING}"><b>Warning:</b> {prose(line)}</p>' for line in self.warnings]
        parts = doubts + parts if len(self.rows) > _LONG else parts + doubts
        parts += [f'<p style="{_LINE}"><b>Note:</b> {prose(line)}</p>' for line in self.notes]
        parts += [self.below.html()] if self.below else []
        return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'

    def _row(self, cells: Sequence[str], tag: str) -> str:
        def cell(place: int, text: str) -> str:
            style = f"{_CELL};text-align:{'right' if place and self.numeric else 'left'}"
            if place and text in _FLAGS:
                style += f";color:{_FLAGS[text]};font-weight:bold"
            own = tag if place else "th"
            return f'<{own} style="{style}">{escaped(text)}</{own}>'

        return f"<tr>{''.join(cell(*pair) for pair in enumerate(cells))}</tr>"


def escaped(text: str) -> str:
    from html import escape

    return escape(text)


def prose(text: str) -> str:
    """A message as HTML, with what it puts in backticks as code."""
    return re.sub(r"`([^`]+)`", r"<code>\1</code>", escaped(text))


class Displayed:
    """What prints as a table, and is shown as one in a notebook."""

    __slots__ = ()

    def _table(self) -> Table:
        raise NotImplementedError

    def __str__(self) -> str:
        return self._table().text()

    def _repr_html_(self) -> str:
        return self._table().html()
