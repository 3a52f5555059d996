"""The program whose integral is the part of the prior's mass that has no closed form."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace
from typing import Any

from stanlite.rewrite.bounded_effects import without_bounded_effects
from stanlite.rewrite.prior_mass import MassStatus, PriorMass, observed_in
from stanlite.rewrite.split import Split
from stanlite.structure.forms import UserFunctions, assigned_names, backward_slice, filtered, has_effects
from stanlite.structure.prior_terms import is_prior
from stanlite.syntax import ast
from stanlite.syntax.walk import children, map_children, variable_names, walk

_COMPOUND = (ast.Block, ast.If, ast.For, ast.ForEach, ast.While)


@dataclass(frozen=True, slots=True)
class PriorOnly:
    """The prior's log mass is `known` more than the log integral of this program."""

    split: Split
    known: float


def prior_only(split: Split, mass_of: Callable[[Split], PriorMass]) -> PriorOnly | None:
    """None where the prior cannot be cut free of the likelihood.

    A parameter whose own terms have a constant mass is left out with them. That keeps random effects, with
    their many dimensions and their funnels, away from the estimator.
    """
    program = _without_likelihood(split.as_written)
    if any(map(_is_likelihood, walk(program))):
        return None
    pieces = _Pieces(program, split)
    if any(names.intersection(split.unseen) for names in pieces.reach.values()):
        return None
    left, known = set(pieces.reach), 0.0
    parameters = [parameter for parameter in program.parameters if parameter.name not in split.unseen]
    if variable_names(*parameters).intersection(split.unseen):
        return None
    tried: set[tuple[str, frozenset[int]]] = set()
    pending = list(parameters)
    while pending:
        parameter = pending.pop()
        others = [other for other in parameters if other is not parameter]
        own = frozenset(piece for piece in left if parameter.name in pieces.reach[piece])
        if parameter.name in variable_names(*others) or (parameter.name, own) in tried:
            continue
        tried.add((parameter.name, own))
        alone = pieces.program(own, parameters)
        if not pieces.within(alone) <= own:
            continue
        given = tuple(other.name for other in others)
        mass = mass_of(replace(split, program=alone, unexpanded=alone, unseen=given))
        if mass.status is MassStatus.EXACT and mass.log_mass is not None:
            left, known, parameters = left - own, known + mass.log_mass, others
            pending = list(parameters)
    return PriorOnly(split.inherited_by(without_bounded_effects(pieces.program(left, parameters)), ()), known)


def _is_likelihood(node: ast.Node) -> bool:
    return isinstance(node, ast.Tilde | ast.TargetAdd) and node.role is ast.Role.LIKELIHOOD


def _without_likelihood(node: Any) -> Any:
    if _is_likelihood(node) and not has_effects(*children(node)):
        return ast.Block(())
    return node if isinstance(node, ast.Expr) else map_children(node, _without_likelihood)


class _Pieces:
    """The statements that add to the prior or narrow its support, by identity."""

    def __init__(self, program: ast.Program, split: Split) -> None:
        self._program = program
        self._body = (*program.transformed_parameters, *program.model)
        # A constraint is checked at the end of its block, so it needs every assignment.
        self._constrained = {
            id(statement): statement.name
            for statement in program.transformed_parameters
            if isinstance(statement, ast.Declare) and _is_constrained(statement.declared)
        }
        simple = [n for n in walk(*self._body) if isinstance(n, ast.Stmt) and not isinstance(n, _COMPOUND)]
        pieces = self._constrained.keys() | {id(node) for node in simple if is_prior(node)}
        self.reach = {piece: self._reach_of(piece) for piece in pieces}
        functions = UserFunctions(program.functions)
        for node in simple:
            # A function's check narrows the prior, unless it is about the observations.
            if id(node) not in pieces and any(functions.rejects_under(node)):
                names = self._reach_of(id(node))
                if names.isdisjoint(split.unseen) and not observed_in(split, names):
                    self.reach[id(node)] = names

    def _reach_of(self, piece: int) -> set[str]:
        return variable_names(*backward_slice(self._body, self._wanted({piece})))

    def _wanted(self, pieces: Collection[int]) -> Callable[[ast.Stmt], bool]:
        names = {name for piece, name in self._constrained.items() if piece in pieces}
        return lambda statement: id(statement) in pieces or not names.isdisjoint(assigned_names(statement))

    def program(self, pieces: Collection[int], parameters: Sequence[ast.Declare]) -> ast.Program:
        """With these pieces, and all that they need."""
        wanted = self._wanted(pieces)
        needed = variable_names(*backward_slice(self._body, wanted))
        transformed, model = (
            filtered(block, lambda s: wanted(s) or not needed.isdisjoint(assigned_names(s)))
            for block in (self._program.transformed_parameters, self._program.model)
        )
        return replace(
            self._program,
            parameters=tuple(parameters),
            transformed_parameters=transformed,
            model=model,
            generated_quantities=(),
        )

    def within(self, program: ast.Program) -> set[int]:
        """The pieces in `program` that would count twice if another program had them too."""
        nodes = walk(*program.transformed_parameters, *program.model)
        return {id(node) for node in nodes if id(node) in self.reach and has_effects(node)}


def _is_constrained(declared: ast.SizedType) -> bool:
    bounded = declared.lower is not None or declared.upper is not None
    return bounded or declared.is_structured or any(map(_is_constrained, declared.members))
