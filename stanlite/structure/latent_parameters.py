"""Chooses the parameters whose prior is jointly normal, or flat, given the rest."""

from collections.abc import Mapping
from typing import NamedTuple

from stanlite.structure.degrees import CONCAVE, QUADRATIC, Degrees, Shape
from stanlite.structure.model_structure import ModelStructure
from stanlite.syntax import ast
from stanlite.syntax.effects import bounds_of
from stanlite.syntax.spans import place_of

_LINEAR_TYPES = ("real", "vector", "row_vector", "matrix", "sum_to_zero_vector", "sum_to_zero_matrix")
_FEW = 4  # Coordinates, which are better left as hyperparameters than approximated.


class Choice(NamedTuple):
    """With `is_concave`, the chosen parameters have one mode given the rest. Each of the rest has a reason."""

    names: tuple[str, ...]
    is_concave: bool
    reasons: dict[str, str]


def choose_latent(structure: ModelStructure, sizes: Mapping[str, int]) -> Choice:
    """Greedily, from the largest. `sizes` has the number of coordinates of each parameter that may be chosen."""
    declared = {each.name: each.declared for each in structure.program.parameters if sizes.get(each.name)}
    reasons = {name: reason for name, type_ in declared.items() if (reason := _unfit(type_))}
    shape_in = Degrees(structure.graph, structure.roles.is_likelihood).shape_in
    alone = {name: shape_in([name]) for name in declared if name not in reasons}
    chosen, shape = list[str](), Shape()
    for name in sorted(alone, key=lambda name: (-sizes[name], alone[name].likelihood)):
        trial = shape_in([*chosen, name]) if chosen else alone[name]
        if trial.culprit is not None:
            reasons[name] = f"is in a prior term that is not normal in it, on {place_of(trial.culprit)}"
        elif (
            trial.likelihood <= QUADRATIC
            or (trial.likelihood is CONCAVE and shape.likelihood is CONCAVE)
            or (sizes[name] > _FEW and (not chosen or trial.likelihood is CONCAVE))
            or (trial.bends <= shape.bends if chosen else trial.likelihood is CONCAVE)
        ):
            chosen, shape = [*chosen, name], trial
        else:
            reasons[name] = "enters the likelihood in a way that may give it several modes"
    return Choice(tuple(name for name in declared if name in chosen), shape.likelihood <= CONCAVE, reasons)


def _unfit(declared: ast.SizedType) -> str | None:
    if declared.keyword not in _LINEAR_TYPES:
        return f"is of type `{declared.keyword}`"
    return "is bounded" if any(True for _ in bounds_of(declared)) else None
