"""Warp-III bridge sampling (Meng and Wong 1996)."""

from stanlite.evidence.given_draws import Given
from stanlite.evidence.plan import Plan
from stanlite.evidence.result import Estimate
from stanlite.evidence.rounds import Ratios, gather_ratios
from stanlite.protocols import Density


def bridge(density: Density, plan: Plan, *, given: Given | None = None) -> Estimate:
    return by_bridge(gather_ratios(density, plan, given, bridge_error))


def bridge_error(ratios: Ratios) -> float:
    return ratios.bridged.std_error


def by_bridge(ratios: Ratios) -> Estimate:
    return Estimate(
        ratios.bridged.value, ratios.bridged.std_error, tuple(ratios.problems), tuple(ratios.notes)
    )
