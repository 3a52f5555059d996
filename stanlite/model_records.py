"""A model as plain values, from which it can be made again, and the provenance of its results."""

import hashlib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

from stanlite.errors import DataError
from stanlite.programs import parse
from stanlite.results.model_source import ModelRecord
from stanlite.results.provenance import Provenance, Term, data_hash, plain_settings
from stanlite.rewrite.split import Split
from stanlite.structure.flows import Doubt, Verdict
from stanlite.syntax import ast
from stanlite.syntax.spans import Source, Span
from stanlite.syntax.walk import map_children, walk
from stanlite.typecheck.checker import check_program

if TYPE_CHECKING:
    from stanlite.model import Model


class LiveModel:
    """The `ModelSource` of a run in this process. Nothing is worked out until it is asked for."""

    def __init__(self, model: "Model", seed: int, settings: Mapping[str, Any]) -> None:
        self.model, self._seed, self._settings = model, seed, plain_settings(settings)

    @cached_property
    def provenance(self) -> Provenance:
        split, code = self.model._split, self.model.stan_code
        files = list(dict.fromkeys(verdict.span.source.filename for verdict in split.verdicts))
        verdicts = sorted(split.verdicts, key=lambda v: (files.index(v.span.source.filename), v.span.start))
        return Provenance(
            seed=self._seed,
            settings=self._settings,
            program_hash=hashlib.sha256(code.encode("utf-8", "backslashreplace")).hexdigest(),
            data_hash=data_hash(self.model.data),
            stan_code=code,
            observed=split.observed,
            terms=tuple(_term(v.span, v.role.value, v.reason, v.sure) for v in verdicts),
        )

    @property
    def record(self) -> ModelRecord:
        split = self.model._split
        statements = [node for node in walk(split.as_written) if isinstance(node, ast.Tilde | ast.TargetAdd)]
        return ModelRecord(
            stan_code=str(split.as_written),
            data=dict(self.model.data),
            seed=self.model._seed or 0,
            roles=tuple(None if node.role is None else node.role.value for node in statements),
            observed=split.observed,
            unseen=split.unseen,
            doubts=tuple(_term(doubt.span, "prior", doubt.reason, False) for doubt in split.doubts),
            observed_given=split.explicit,
            roles_given=split.stated,
            normalised=split.unexpanded is not None,
        )

    @cached_property
    def tuple_dims(self) -> dict[str, int]:
        program = self.model._split.program
        blocks = (*program.parameters, *program.transformed_parameters, *program.generated_quantities)
        declared = [node for node in blocks if isinstance(node, ast.Declare)]
        return dict(pair for node in declared for pair in _tuples(node.name, node.declared))


def _term(span: Span, role: str, reason: str, sure: bool) -> Term:
    code = " ".join(span.source.text[span.start : span.end].split())
    return Term(span.source.filename, span.location.line, code, role, reason, sure)


def _tuples(name: str, declared: ast.SizedType) -> Iterator[tuple[str, int]]:
    if declared.members:
        yield name, len(declared.array_sizes)
    for slot, member in enumerate(declared.members, 1):
        yield from _tuples(f"{name}:{slot}", member)


def recorded_split(record: ModelRecord, terms: Sequence[Term]) -> Split:
    """The split of a saved model, with the roles that it had. `terms` are those of its provenance."""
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
    return split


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
