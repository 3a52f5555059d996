"""Which coordinates are latent: from the program or from the user, and in either case checked on the density."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from stanlite.errors import UnsupportedError, UsageError
from stanlite.evidence.methods.inla.bases import TreeBasis, spanning_tree
from stanlite.evidence.methods.inla.fields import Field
from stanlite.evidence.methods.inla.newton import Newton
from stanlite.evidence.methods.inla.sparsity import colour, refuse_large
from stanlite.evidence.plan import Plan
from stanlite.evidence.structured import Structured
from stanlite.numerics.logs import log_density, parameter_of_each
from stanlite.numerics.starts import find_start
from stanlite.protocols import POSTERIOR, FloatArray, Weights
from stanlite.structure.degrees import CONCAVE, Degrees
from stanlite.structure.hessian_pattern import HessianPattern
from stanlite.structure.latent_parameters import choose_latent
from stanlite.structure.locking import READING
from stanlite.syntax.spans import listed


@dataclass(frozen=True, slots=True)
class Structure:
    """The latent parameters, whether the likelihood is log-concave in them, and a point at which to start."""

    names: tuple[str, ...]
    is_concave: bool
    newton: Newton
    theta: FloatArray
    x: FloatArray


def find_structure(density: Structured, plan: Plan, latent: object) -> Structure:
    owners = parameter_of_each(density)
    sizes, dropped = Counter(owners.tolist()), dict[str, str]()
    while True:
        names = _found(density, sizes, dropped) if latent is None else _given(latent, sizes, density)
        structure = _prepared(density, plan, names, owners)
        newton = structure.newton
        bent = newton.field.bent(
            structure.theta, structure.x, newton.scales, Weights(likelihood=0.0), plan.random
        )
        if not (wrong := set(owners[newton.field.latent[bent]].tolist())):
            return structure
        if latent is not None:
            raise UsageError(
                f"the prior of {listed(wrong)} is not jointly normal given the parameters outside `latent`",
                hint="leave scales, bounded parameters and those with other priors out of `latent`",
            )
        dropped[min(wrong, key=lambda name: (sizes[name], name))] = "has a prior that proves not to be normal"


def _found(density: Structured, sizes: Counter[str], dropped: dict[str, str]) -> tuple[str, ...]:
    with READING:
        choice = choose_latent(
            density.structure, {name: size for name, size in sizes.items() if name not in dropped}
        )
    if not choice.names:
        reasons = "; ".join(f"`{name}` {reason}" for name, reason in (choice.reasons | dropped).items())
        raise UnsupportedError(
            f"`inla` has nothing to integrate out, since no parameter is Gaussian given the rest: {reasons}",
            hint='use method="auto"',
        )
    return choice.names


def _given(latent: object, sizes: Counter[str], density: Structured) -> tuple[str, ...]:
    names = [latent] if isinstance(latent, str) else latent
    if not isinstance(names, list | tuple) or not all(isinstance(name, str) for name in names):
        raise UsageError(f"`latent` must be a list of parameters' names, not {latent!r}")
    known = [each.name for each in density.structure.program.parameters]
    if unknown := set(names) - set(known):
        raise UsageError(
            f"`latent` names {listed(unknown)}, which the parameters block does not declare",
            hint=f"it declares {', '.join(known)}",
        )
    if not any(sizes[name] for name in names):
        raise UsageError("`latent` has no coordinates, so there is nothing to integrate out")
    return tuple(name for name in sizes if name in names)


def _prepared(density: Structured, plan: Plan, names: Sequence[str], owners: np.ndarray) -> Structure:
    is_latent, random, graph = np.isin(owners, names), plan.random, density.structure.graph
    with READING:
        pattern = HessianPattern(
            graph, names, density.parameters, partial(refuse_large, size=is_latent.sum())
        )
        shape = Degrees(graph, density.structure.roles.is_likelihood).shape_in(names)
    point = find_start(density, plan.inits, random, POSTERIOR)
    if plan.inits is None:  # Near zero no link is saturated, which would flatten the Hessian.
        calm = point * np.where(is_latent, 1e-5, 0.1)
        point = calm if np.isfinite(log_density(density, calm[None])[0]) else point
    field, theta, x = Field(density, is_latent), point[~is_latent], point[is_latent]
    bases = {
        name: TreeBasis(each.positions, each.sums_to_zero, spanning_tree(each.neighbours))
        for name, each in pattern.summed_vectors().items()
    }
    if bases:
        rebased, near_zero = (
            Field(density, is_latent, [*bases.values()]),
            1e-5 * random.uniform(-1, 1, field.size),
        )
        if np.isfinite(rebased.at(theta[None], near_zero[None])[0][0]):
            field, x = rebased, near_zero
    entries = pattern.entries({name: basis.transfers for name, basis in bases.items() if field.bases})
    newton = Newton(field, colour(entries[field.latent][:, field.latent]))
    newton.rescale(theta, x)
    newton.is_normal = not field.bent(theta, x, newton.scales, POSTERIOR, random).any()
    newton.try_span(theta, x, random)
    return Structure(tuple(names), shape.likelihood <= CONCAVE, newton, theta, x)
