"""`laplace_marginal` as a density: its variate is whatever data its likelihood function scores."""

from collections.abc import Collection, Sequence

from stanlite.structure.flows import DensityCall, Flow
from stanlite.syntax import ast

LATENT = Flow(parameters=frozenset(["(the latent values)"]), computed=True)


def scored_data(densities: Collection[DensityCall], result: Flow) -> Flow:
    """The variates of the function's densities; or, if it is written by hand, the data that its result reads."""
    values = frozenset().union(*(density.of.values for density in densities))
    values = values or result.bulk or result.steering or result.values
    bulk = result.bulk.union(*(density.of.bulk for density in densities))
    return Flow(values=values, bulk=values & bulk)


def may_hold_a_prior(densities: Collection[DensityCall]) -> bool:
    """Whether a density is of parameters alone. One of the latent values may be centred on the observations."""
    return any(
        density.of.placed or (density.of.parameters and not density.of.values and not density.given.bulk)
        for density in densities
        if not density.is_cdf
    )


def variate_of(packed: ast.Expr, flows: Sequence[Flow], scored: Flow) -> ast.Expr:
    """The members of the tuple `packed` that hold the scored data."""
    if not isinstance(packed, ast.TupleLiteral):
        return packed
    items = [item for item, flow in zip(packed.items, flows, strict=True) if flow.values & scored.values]
    return items[0] if len(items) == 1 else ast.TupleLiteral(tuple(items or packed.items), span=packed.span)
