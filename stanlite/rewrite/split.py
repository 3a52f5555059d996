"""A program as prior and likelihood."""

from collections.abc import Sequence
from dataclasses import dataclass

from stanlite.rewrite.separate import separate
from stanlite.semantics.tracing import analyse
from stanlite.semantics.flows import Doubt, Verdict
from stanlite.semantics.roles import assign_roles
from stanlite.syntax.ast import Program


@dataclass(frozen=True, slots=True)
class Split:
    """`program` has the original's target, and one role on each `~` and `target +=`.

    `unseen` are the parameters that stand for missing or censored observations. Where there are `doubts`
    the roles are a guess, and no evidence may rest on them.
    """

    program: Program
    observed: tuple[str, ...]
    unseen: tuple[str, ...]
    doubts: tuple[Doubt, ...]
    verdicts: tuple[Verdict, ...]  # For each term of the original, in the order of execution.
    explicit: bool = False  # The user named the observed variables.


def split_roles(program: Program, observed: Sequence[str] | None = None) -> Split:
    """Split a typed program. `observed` overrides the analysis of which data are observations."""
    found = analyse(program)
    roles = assign_roles(program, found, observed)
    separated, inseparable = separate(program, found, roles.verdicts)
    verdicts = tuple(dict.fromkeys(roles.verdicts.values()))
    doubts = (*roles.doubts, *inseparable)
    return Split(separated, roles.observed, roles.unseen, doubts, verdicts, explicit=observed is not None)
