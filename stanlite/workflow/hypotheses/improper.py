"""The prior mass of a region that an improper parameter scales, as Jeffreys' variance does a g-prior's coefficients.

Such a mass has no closed form, and over the improper parameter it has no integral. But if the region's probability is
the same at every value of that parameter, the mass at one value is all that a Bayes factor needs.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from stanlite.evidence import quick
from stanlite.evidence.estimate import estimate_integral
from stanlite.evidence.prior_estimate import completed
from stanlite.observations import ImproperFactor
from stanlite.results.evidence import PriorMass
from stanlite.rewrite.constrain import Constraints
from stanlite.structure.graph import FactorGraph

if TYPE_CHECKING:
    from stanlite.model import Model

_STRETCHES, _ROUGH = (1.0, 1e-3, 1e3), 0.01


def hold_improper(model: "Model", region: "Model", graph: FactorGraph, constraints: Constraints) -> None:
    """Give `region` the values at which to take its prior's mass, if it needs them and they serve."""
    own, rest = model._structure.mass, region._structure.mass.remainder
    ends = [end for pair in (*constraints.bounds.values(), *constraints.walls) for end in pair]
    has_unit = any(isinstance(end, float) and 0 < abs(end) < math.inf for end in ends)
    if not own.improper or own.remainder or rest is None or has_unit:
        return
    held = [_values(model, graph, stretch) for stretch in _STRETCHES]
    if not held[0] or not held[0].keys() <= {each.name for each in region._program.parameters}:
        return
    masses = [[_estimated(each.restrict(values)._prior()) for each in (model, region)] for values in held]
    if any(each.log_mass is None or each.is_improper or each.problems for pair in masses for each in pair):
        return
    first, *others = [
        ((part.log_mass or 0.0) - (whole.log_mass or 0.0), part.std_error) for whole, part in masses
    ]
    if all(quick.agrees(*first, value, error + 1e-6) for value, error in others):
        region._held = Held(held[0], (masses[0][0].log_mass or 0.0) - own.known, model._structure.improper)


@dataclass(frozen=True, slots=True)
class Held:
    """The improper parameters, whose priors are `factors`, at `values`.

    There the log mass of the prior as written is `offset` above what the evidence counts it as.
    """

    values: Mapping[str, Any]
    offset: float
    factors: tuple[ImproperFactor, ...]

    def prior_of(self, region: "Model") -> PriorMass:
        prior = region.restrict(self.values)._prior()
        log_mass = None if prior.log_mass is None else prior.log_mass - self.offset
        return replace(
            prior, log_mass=log_mass, notes=prior.notes[1:], is_improper=True, improper=self.factors
        )


def _values(model: "Model", graph: FactorGraph, stretch: float) -> dict[str, Any]:
    """Of each variable that is improper throughout, so many units from a bound or from -1."""
    values = np.full(len(graph.elements), np.nan)
    for each in model._structure.mass.improper:
        low, high = each.ends.T
        values[each.places] = np.where(
            low > -np.inf, low + stretch, np.where(high < np.inf, high - stretch, stretch - 1)
        )
    whole = {each.name: values[np.searchsorted(graph.elements, each.ids)] for each in graph.parameters}
    return {name: x.tolist() for name, x in whole.items() if x.size and not np.isnan(x).any()}


def _estimated(prior: PriorMass) -> PriorMass:
    return completed(
        prior,
        lambda rest, inits: estimate_integral(rest, tolerance=_ROUGH, inits=inits, max_seconds=10),
        None,
    )
