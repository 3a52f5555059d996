"""A point within a hypothesis's walls, where random initial values would seldom find one."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from stanlite.errors import StanliteError
from stanlite.structure.formulas import Formula, evaluated
from stanlite.structure.graph import FactorGraph
from stanlite.structure.tape.compiled import parts_of

if TYPE_CHECKING:
    from stanlite.model import Model

_POINTS, _ELITE, _ROUNDS = 600, 60, 60
_EASY, _ENOUGH = 0.15, 0.3  # Shares of the points that are inside: of random starts, and to end a search.


def start_within(
    model: "Model", graph: FactorGraph, walls: Sequence[tuple[Formula, Formula]]
) -> dict[str, Any] | None:
    """Values of the parameters of `model`, by the cross-entropy method; or None if random ones do, or none is found.

    The walls are in the elements of `graph`, which is that of the program that `model` was made from.
    """
    if not walls or not model.dim:
        return None
    random, names = np.random.default_rng(0), [each.name for each in graph.program.parameters]
    points = random.uniform(-2, 2, (_POINTS, model.dim))
    for turn in range(_ROUNDS):
        try:
            drawn = model._density.variables(points, derived=True, report=lambda _: None)
        except StanliteError:  # Bounds cross at some point. Random starts pass over those.
            return None
        elements = np.vstack(
            [np.reshape(x, (_POINTS, -1)).T for k in names for x in parts_of(drawn[k]) if np.size(x)]
        )
        gaps = np.nan_to_num([evaluated(a, elements) - evaluated(b, elements) for a, b in walls], nan=-1e300)
        if (is_inside := (gaps > 0).all(0)).mean() > (_ENOUGH if turn else _EASY):
            break
        elite = points[np.argsort(-np.minimum(gaps, 0).sum(0), kind="stable")[: max(_ELITE, is_inside.sum())]]
        if turn < _ROUNDS - 1:
            steps = (
                random.standard_normal((_POINTS, len(elite))) @ (elite - elite.mean(0)) / np.sqrt(len(elite))
            )
            points = elite[random.integers(len(elite), size=_POINTS)] + steps * (
                0.4 if is_inside.any() else 1.0
            )
    return model.constrain(points[is_inside][0]) if turn and is_inside.any() else None
