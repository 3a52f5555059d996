"""The split of a program, in words."""

from collections.abc import Sequence
from typing import Protocol

from stanlite.structure.flows import Doubt, Verdict
from stanlite.syntax.spans import Span

_WIDTH = 90


class _Split(Protocol):
    @property
    def observed(self) -> tuple[str, ...]: ...
    @property
    def unseen(self) -> tuple[str, ...]: ...
    @property
    def doubts(self) -> tuple[Doubt, ...]: ...
    @property
    def verdicts(self) -> tuple[Verdict, ...]: ...


def explain(split: _Split, log_mass: float | None = None, notes: Sequence[str] = ()) -> str:
    """Each term with its line, role and reason; then the doubts, and what is known of the prior's mass."""
    lines = [f"observed: {', '.join(split.observed) or 'nothing'}"]
    if split.unseen:
        lines.append(f"unseen observations: {', '.join(split.unseen)}")
    files = list(dict.fromkeys(verdict.span.source.filename for verdict in split.verdicts))
    in_order = sorted(split.verdicts, key=lambda v: (files.index(v.span.source.filename), v.span.start))
    places = [_place(verdict.span, len(files) > 1) for verdict in in_order]
    width = max(map(len, places), default=0)
    lines.append("")
    for place, verdict in zip(places, in_order, strict=True):
        role = verdict.role.value + ("" if verdict.sure else "?")
        lines.append(f"{place:<{width}}  {role:<11}  {_text(verdict.span)}")
        lines.append(f"{'':<{width + 15}}  {verdict.reason}")
    if not in_order:
        lines.append("nothing is added to the target")
    if split.doubts:
        lines += ["", "in doubt, so there is no log_evidence:", *(f"  {doubt}" for doubt in split.doubts)]
        lines.append("hint: name the observed variables with `observed`, or build the model with `define`")
    elif log_mass is not None or notes:
        lines += ["", f"log prior mass: {'none' if log_mass is None else format(log_mass, '.6g')}"]
        lines += [f"  {note}" for note in notes]
    return "\n".join(lines)


def _place(span: Span, with_file: bool) -> str:
    location = span.location
    return f"{location.filename}:{location.line}" if with_file else f"line {location.line}"


def _text(span: Span) -> str:
    text = " ".join(span.source.text[span.start : span.end].split())
    return text if len(text) <= _WIDTH else text[: _WIDTH - 3] + "..."
