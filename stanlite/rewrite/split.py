"""A program as prior and likelihood."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from stanlite.rewrite.separate import separate
from stanlite.structure.flows import Doubt, Verdict
from stanlite.structure.roles import assign_roles
from stanlite.structure.tracing import analyse
from stanlite.syntax.ast import Program
from stanlite.typecheck.checker import check_program
from stanlite.typecheck.tildes import expand_tildes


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
    unexpanded: Program | None = None  # Of a restricted program: the same, with its `~` and `T[,]` intact.
    stated: bool = False  # The user gave each term its role.

    @property
    def as_written(self) -> Program:
        """The form that shows most plainly what the priors are."""
        return self.unexpanded or self.program

    def inherited_by(self, program: Program, unseen: tuple[str, ...]) -> "Split":
        """The split of a rewritten program, whose statements kept their roles."""
        typed = check_program(program)
        return replace(self, program=expand_tildes(typed, normalised=True), unexpanded=typed, unseen=unseen)


def split_roles(program: Program, observed: Sequence[str] | None = None) -> Split:
    """Split a typed program. `observed` overrides the analysis of which data are observations."""
    found = analyse(program)
    roles = assign_roles(program, found, observed)
    separated, inseparable = separate(program, found, roles.verdicts)
    verdicts = tuple(dict.fromkeys(roles.verdicts.values()))
    doubts = (*roles.doubts, *inseparable)
    stated = all(increment.statement.role is not None for increment in found.increments.values())
    return Split(
        separated, roles.observed, roles.unseen, doubts, verdicts, observed is not None, stated=stated
    )
