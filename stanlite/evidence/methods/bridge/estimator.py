"""Warp-III bridge sampling (Meng and Wong 1996)."""

from functools import partial

from stanlite.evidence.convergence import first, running
from stanlite.evidence.methods.bridge.meng_wong import bridge_ratios
from stanlite.evidence.methods.bridge.ratios import Ratios, gather_ratios
from stanlite.evidence.plan import Plan
from stanlite.evidence.posterior.given_draws import Given
from stanlite.protocols import Density
from stanlite.results.evidence import Estimate


def bridge(density: Density, plan: Plan, *, given: Given | None = None) -> Estimate:
    return by_bridge(gather_ratios(density, plan, given, bridge_error))


def bridge_error(ratios: Ratios) -> float:
    return ratios.bridged.std_error


def by_bridge(ratios: Ratios) -> Estimate:
    value, error = ratios.bridged.value, ratios.bridged.std_error
    size = sum(map(len, ratios.at_draws)) + ratios.proposals
    record = partial(running, "draws and proposals", size, 500, value, partial(_early, ratios))
    return ratios.told_in(Estimate(value, error, convergence=record))


def _early(ratios: Ratios, share: float) -> tuple[float, float]:
    parts = ([first(region, share) for region in kind] for kind in (ratios.at_draws, ratios.at_proposals))
    bridged = bridge_ratios(*parts)
    return bridged.value, bridged.std_error
