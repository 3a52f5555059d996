"""A model as plain values, from which it can be made again, and the provenance of its results."""

import hashlib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

from stanlite.results.provenance import Provenance, Term, data_hash, plain_settings
from stanlite.syntax import ast
from stanlite.syntax.spans import Span
from stanlite.syntax.walk import walk

if TYPE_CHECKING:
    from stanlite.model import Model


@dataclass(frozen=True, slots=True)
class ModelRecord:
    """`roles` has one for each `~` and `target +=` in `stan_code`, in order, so the split need not be found again.

    A program that is `normalised` keeps the constants of its `~` even under `propto`, as a restricted one does.
    """

    stan_code: str
    data: dict[str, Any]
    seed: int
    roles: tuple[str | None, ...]
    observed: tuple[str, ...]
    unseen: tuple[str, ...]
    doubts: tuple[Term, ...]
    observed_given: bool
    roles_given: bool
    normalised: bool


class LiveModel:
    """Of a run in this process. Nothing is worked out until it is asked for."""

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
