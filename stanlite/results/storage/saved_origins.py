"""The model of a loaded result, made again from its record."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

from stanlite.errors import DataError
from stanlite.model_records import ModelRecord
from stanlite.results.provenance import Provenance, Term
from stanlite.structure.flows import Doubt, Verdict
from stanlite.syntax import ast
from stanlite.syntax.spans import Source, Span
from stanlite.syntax.walk import map_children, walk

if TYPE_CHECKING:
    from stanlite.model import Model


@dataclass
class SavedModel:
    """Of a loaded fit. Its model is made only when it is needed, since the draws are there without it."""

    record: ModelRecord
    provenance: Provenance
    tuple_dims: dict[str, int]

    @cached_property
    def model(self) -> "Model":
        from stanlite.model import Model
        from stanlite.programs import parse
        from stanlite.rewrite.split import Split
        from stanlite.typecheck.checker import check_program

        record, terms = self.record, self.provenance.terms
        split = Split(
            check_program(_with_roles(parse(record.stan_code, filename="<saved program>"), record.roles)),
            record.observed,
            record.unseen,
            tuple(Doubt(_span(term), term.reason) for term in record.doubts),
            tuple(Verdict(_span(term), ast.Role(term.role), term.reason, term.sure) for term in terms),
            explicit=record.observed_given,
            stated=record.roles_given,
        )
        if record.normalised:
            split = split.inherited_by(split.program, split.unseen)
        return Model._from_split(split, record.data, record.seed)


def _span(term: Term) -> Span:
    """In a stand-in for the file, where the term has the line that it had."""
    before = min(max(term.line - 1, 0), 10**6)
    return Span(Source(term.file, "\n" * before + term.code), before, before + len(term.code))


def _with_roles(program: ast.Program, roles: tuple[str | None, ...]) -> ast.Program:
    if sum(isinstance(node, ast.Tilde | ast.TargetAdd) for node in walk(program)) != len(roles):
        raise DataError("the saved program is damaged: its terms do not match their roles")
    remaining = iter(roles)

    def marked(node: Any) -> Any:
        if isinstance(node, ast.Tilde | ast.TargetAdd):
            return replace(node, role=None if (role := next(remaining)) is None else ast.Role(role))
        return node if isinstance(node, ast.Expr) else map_children(node, marked)

    return map_children(program, marked)
