"""The split of a model, in words."""

from collections.abc import Sequence

from stanlite.structure.factors import Factor
from stanlite.structure.model_structure import ModelStructure
from stanlite.structure.prior_mass import Mass
from stanlite.syntax.spans import Span, listed

_WIDTH = 90


def explain(structure: ModelStructure, notes: Sequence[str]) -> str:
    """Each factor with its line, role and rule; then the outcomes, and the prior's mass or the doubts."""
    factors, scored = structure.factors, structure.observations
    lines = [f"observed: {', '.join(structure.observed) or 'nothing'}"]
    if structure.unseen:
        lines.append(f"unseen observations: {', '.join(structure.unseen)}")
    with_file = len({factor.span.source.filename for factor in factors}) > 1
    places = [_place(factor.span, with_file) for factor in factors]
    width = max(map(len, places), default=0)
    lines.append("")
    for place, factor in zip(places, factors, strict=True):
        code = factor.code if len(factor.code) <= _WIDTH else factor.code[: _WIDTH - 3] + "..."
        lines.append(f"{place:<{width}}  {factor.role + '?' * (not factor.is_sure):<11}  {code}")
        called = f"; called from {_place(factor.calls[0], with_file)}" if factor.calls else ""
        lines.append(f"{'':<{width + 15}}  {reason_of(factor)}{called}")
    if not factors:
        lines.append("nothing is added to the target")
    if question := structure.question:
        lines += ["", "in doubt, so there is no log_evidence:"]
        lines += [f"  {_place(span, with_file)}: {reason}" for span, reason in question.places]
        lines += [
            f"  as {role}, the log prior mass is {_size(mass)}" for role, mass in question.readings.items()
        ]
        return "\n".join([*lines, f"hint: {question.way_out}"])
    if scored.scored:
        lines += ["", "scored: " + "; ".join(f"{each.count:g} by {each.how}" for each in scored.scored)]
        if scored.code:
            lines.append("  the likelihood is not known to be normalised over these")
        elif scored.log_excess:
            lines.append(
                f"  the likelihood is not normalised over these: its log integral is {scored.log_excess:.6g}"
            )
    lines += [
        "",
        f"log prior mass: {_size(structure.mass)}",
    ]
    return "\n".join([*lines, *(f"  {note}" for note in notes)])


def reason_of(factor: Factor) -> str:
    subject = f" ({listed(factor.of)})" if factor.of else ""
    return f"rule {factor.reason.rule}: {factor.reason.words}{subject}"


def _size(mass: Mass) -> str:
    return "infinite" if mass.improper else "to be estimated" if mass.remainder else f"{mass.known:.6g}"


def _place(span: Span, with_file: bool) -> str:
    location = span.location
    return f"{location.filename}:{location.line}" if with_file else f"line {location.line}"
