"""Where a node came from."""

from collections.abc import Iterable
from dataclasses import dataclass

from stanlite.errors import Location


@dataclass(frozen=True, slots=True, eq=False)
class Source:
    """One file's text, with `\\n` line ends."""

    filename: str
    text: str


@dataclass(frozen=True, slots=True)
class Span:
    """Character offsets into a file, which may be an included one; `end` is exclusive."""

    source: Source
    start: int
    end: int

    @property
    def location(self) -> Location:
        text = self.source.text
        line_start = text.rfind("\n", 0, self.start) + 1
        line_end = text.find("\n", self.start)
        if line_end < 0:
            line_end = len(text)
        return Location(
            self.source.filename,
            line=text.count("\n", 0, self.start) + 1,
            column=self.start - line_start + 1,
            text=text[line_start:line_end],
            width=max(1, min(self.end, line_end) - self.start),
        )


NOWHERE = Span(Source("<generated>", ""), 0, 0)


def place_of(span: Span) -> str:
    return f"line {span.location.line}"


def listed(names: Iterable[str]) -> str:
    return ", ".join(f"`{name}`" for name in sorted(names))
