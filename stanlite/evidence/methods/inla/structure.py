"""Which coordinates are latent: from the program or from the user, and in either case checked on the density."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from stanlite.errors import UnsupportedError, UsageError
from stanlite.evidence.methods.inla.bases import TreeBasis
from stanlite.evidence.methods.inla.fields import Field
from stanlite.evidence.methods.inla.newton import Newton
from stanlite.evidence.methods.inla.sparsity import colour, find_graph
from stanlite.evidence.plan import Plan
from stanlite.numerics.logs import log_density, parameter_of_each
from stanlite.numerics.starts import find_start
from stanlite.protocols import POSTERIOR, Density, FloatArray, Weights
from stanlite.structure.latent_parameters import choose_latent, summed_vectors
from stanlite.syntax import ast
from stanlite.syntax.spans import listed

_SHORTEST_REBASED = 100


@dataclass(frozen=True, slots=True)
class Structure:
    """The latent parameters, and a point at which to start."""

    names: tuple[str, ...]
    newton: Newton
    theta: FloatArray
    x: FloatArray


def find_structure(density: Density, plan: Plan, program: ast.Program | None, latent: object) -> Structure:
    owners = parameter_of_each(density)
    sizes, dropped = Counter(owners.tolist()), dict[str, str]()
    while True:
        names = _found(program, sizes, dropped) if latent is None else _given(latent, sizes, program)
        structure = _prepared(density, plan, program, names, owners)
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


def _found(program: ast.Program | None, sizes: Counter[str], dropped: dict[str, str]) -> tuple[str, ...]:
    if program is None:
        raise UsageError("`inla` needs `latent` for a density with no program")
    choice = choose_latent(program, {name: size for name, size in sizes.items() if name not in dropped})
    if not choice.names:
        reasons = "; ".join(f"`{name}` {reason}" for name, reason in (choice.reasons | dropped).items())
        raise UnsupportedError(
            f"`inla` has nothing to integrate out, since no parameter is Gaussian given the rest: {reasons}",
            hint='use method="auto"',
        )
    return choice.names


def _given(latent: object, sizes: Counter[str], program: ast.Program | None) -> tuple[str, ...]:
    names = [latent] if isinstance(latent, str) else latent
    if not isinstance(names, list | tuple) or not all(isinstance(name, str) for name in names):
        raise UsageError(f"`latent` must be a list of parameters' names, not {latent!r}")
    known = list(sizes) if program is None else [each.name for each in program.parameters]
    if unknown := set(names) - set(known):
        raise UsageError(
            f"`latent` names {listed(unknown)}, which the parameters block does not declare",
            hint=f"it declares {', '.join(known)}",
        )
    if not any(sizes[name] for name in names):
        raise UsageError("`latent` has no coordinates, so there is nothing to integrate out")
    return tuple(name for name in sizes if name in names)


def _prepared(
    density: Density, plan: Plan, program: ast.Program | None, names: Sequence[str], owners: np.ndarray
) -> Structure:
    field, random = Field(density, np.isin(owners, names)), plan.random
    point = find_start(density, plan.inits, random, POSTERIOR)
    if plan.inits is None:  # Near zero no link is saturated, which would hide entries of the Hessian.
        calm = point * np.where(field.is_latent, 1e-5, 0.1)
        point = calm if np.isfinite(log_density(density, calm[None])[0]) else point
    theta, x = point[field.hyper], point[field.latent]
    bases = []
    for name, sums_to_zero in ({} if program is None else summed_vectors(program)).items():
        if name in names and len(own := np.flatnonzero(owners == name)) >= _SHORTEST_REBASED:
            basis = TreeBasis(slice(own[0], own[-1] + 1), sums_to_zero)
            bases += [basis] if _is_tied(field, theta, x, np.searchsorted(field.latent, own)) else []
    if bases:
        chained, near_zero = Field(density, field.is_latent, bases), 1e-5 * random.uniform(-1, 1, field.size)
        if np.isfinite(chained.at(theta[None], near_zero[None])[0][0]):
            x, graph = near_zero, find_graph(chained, theta, near_zero, random)
            field = Field(
                density, field.is_latent, [basis.along(_part(graph, field, basis)) for basis in bases]
            )
    newton = Newton(field, colour(find_graph(field, theta, x, random)))
    newton.rescale(theta, x)
    newton.is_normal = not field.bent(theta, x, newton.scales, POSTERIOR, random).any()
    newton.try_span(theta, x, random)
    return Structure(tuple(names), newton, theta, x)


def _is_tied(field: Field, theta: FloatArray, x: FloatArray, among: np.ndarray) -> bool:
    """Whether moving one element changes the gradient in most of them."""
    moved = x.copy()
    moved[among[len(among) // 2]] += 1e-3
    before, after = field.at(theta[None], np.stack([x, moved])[None])[1][0]
    return bool(np.mean(before[among] != after[among]) > 0.4)


def _part(graph: sparse.csr_array, field: Field, basis: TreeBasis) -> sparse.csr_array:
    start, stop = np.searchsorted(field.latent, [basis.positions.start, basis.positions.stop])
    return graph[start:stop, start:stop]
