"""Sensitivity to raising a prior or the likelihood to a power (Kallioinen, Paananen, Bürkner and Vehtari 2024)."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import special

from stanlite.errors import UsageError
from stanlite.numerics.pareto_smoothing import K_LIMIT, smoothed
from stanlite.protocols import POSTERIOR, FloatArray
from stanlite.results.sensitivity import PowerScaling
from stanlite.structure.locking import READING
from stanlite.structure.model_structure import ModelStructure
from stanlite.structure.own_priors import subjects_of
from stanlite.structure.tape.nodes import VARIES, Mask, joined
from stanlite.structure.tape.replay import Replay
from stanlite.syntax.spans import listed

if TYPE_CHECKING:
    from stanlite.model import Model
    from stanlite.results.fit import Fit

_POWERS = (0.99, 1.01)
_MOST_SCALARS, _DRAWS_AT_A_TIME = 500, 500


def power_scaling(model: "Model", fit: "Fit", vars: Any, priors: Sequence[str] | None) -> PowerScaling:
    structure, points = model._structure, fit._draws.points
    structure.require_no_doubt("no part of the model can be raised to a power")
    with READING:
        terms, latent = _priors(structure), _random_effects(structure)
    together = [name for name in terms if name not in latent] if priors is None else list(priors)
    if isinstance(priors, str) or not set(together) <= terms.keys():
        raise UsageError(
            "`priors` must be a list of parameters that have one", hint=f"those are {listed(terms)}"
        )
    shown = [name for name in fit._draws.parameters if name not in latent] or list(fit._draws.parameters)
    scalars = fit._draws.views(fit._draws.chosen(shown if vars is None else vars))
    scalars = {name: x for name, x in scalars.items() if vars is not None or np.ptp(x)} or scalars
    if len(scalars) > _MOST_SCALARS:
        raise UsageError(
            f"there are {len(scalars)} scalars, and the limit is {_MOST_SCALARS}",
            hint="choose some with `vars`",
        )
    logs = dict(zip(terms, _log_priors(model, list(terms.values()), points), strict=True))
    likelihood = model._density.split.terms(points, POSTERIOR)[:, 2]
    parts = [sum((logs[name] for name in together), np.zeros(len(points))), likelihood, *logs.values()]
    pairs = [smoothed((power - 1) * (part - part.mean())) for part in parts for power in _POWERS]
    weights = np.exp([log_weights - log_weights.max() for log_weights, _ in pairs])
    table = np.array([_distances(column.ravel(), weights) for column in scalars.values()]).reshape(
        len(scalars), -1, 2
    )
    prior, of_likelihood, *each = (table @ (0.5 / np.abs(np.log2(_POWERS)))).T
    is_heavy = any(K_LIMIT < k < math.inf and np.ptp(log_weights) > 2 for log_weights, k in pairs)
    doubts = ["the weights of a power are heavy-tailed, so these sensitivities are rough"] * is_heavy
    return PowerScaling(
        tuple(scalars),
        prior,
        of_likelihood,
        dict(zip(terms, each, strict=True)),
        tuple(together),
        (*fit.warnings, *doubts),
        fit.provenance,
    )


def _priors(structure: ModelStructure) -> dict[str, Mask]:
    """The terms of each variable's prior. One that is no built-in density goes with the last variable that it reads."""
    graph, subjects = structure.graph, subjects_of(structure)
    is_prior = ~structure.roles.is_likelihood & graph.tape.has(graph.terms.value, VARIES)
    owner = np.full(len(graph.terms), -1)
    for number, each in sorted(enumerate(graph.parameters), key=lambda pair: pair[1].ids.size):
        owner[graph.reached_by(each.ids.ravel())] = number
    for number, each in enumerate(graph.parameters):
        if (own := graph.variates.density[np.isin(subjects, each.ids)]).size:
            owner[graph.reached_by(own)] = number
    found: dict[str, Mask] = {}
    for number, each in enumerate(graph.parameters):
        if (own := is_prior & (owner == number)).any():
            name = each.name.partition(".")[0]
            found[name] = found.get(name, False) | own
    return found


def _random_effects(structure: ModelStructure) -> set[str]:
    """The containers whose spread is set by a parameter that the likelihood does not read in any other way."""
    graph, tape, subjects = structure.graph, structure.graph.tape, subjects_of(structure)
    scored, found = graph.terms.value[structure.roles.is_likelihood], set()
    for each in (each for each in graph.parameters if each.ids.ndim and not each.rank):
        own, is_own = graph.variates.density[np.isin(subjects, each.ids)], tape.descendants(each.ids.ravel())
        scales = [
            graph.argument(block, block.family.scale[0])[own[where] - block.start]
            for block, where in tape.by_block(own)
            if block.family and block.family.scale
        ]
        last, is_signed = [each.ids], np.isinf(tape.value[joined([each.lower, each.upper])]).all()
        # In the non-centred form they are the signed factor of a product, and the other is positive or smaller.
        products = [block for block in tape.blocks if is_signed and block.op in ("multiply", "dot")]
        for block in products:
            for first, second in (block.operands, block.operands[::-1]):
                if (rows := is_own[first] & tape.has(second, VARIES) & ~is_own[second]).any():
                    scales.append(second[rows])
                    last.append(block.ids[rows])
        may_scale = [
            x.ids for x in graph.parameters if x.ids.size < each.ids.size or (tape.value[x.lower] >= 0).all()
        ]
        is_scale = (tape.ancestors(joined(scales)) & tape.mask(joined(may_scale)))[graph.elements]
        if (is_scale & ~tape.ancestors_until(scored, np.unique(joined(last)))[graph.elements]).any():
            found.add(each.name.partition(".")[0])
    return found


def _log_priors(model: "Model", chosen: Sequence[Mask], points: FloatArray) -> FloatArray:
    """A row for each set of terms, and a column for each draw."""
    graph, wanted = model._structure.graph, np.flatnonzero(np.any(chosen, 0)) if chosen else np.empty(0, int)
    weights = np.array([graph.terms.weight[wanted] * each[wanted] for each in chosen]).reshape(
        len(chosen), len(wanted)
    )
    with READING:
        replay = Replay(graph.tape, graph.elements, graph.terms.value[wanted])
    pieces = np.array_split(points, -(-len(points) // _DRAWS_AT_A_TIME))
    return np.hstack([weights @ replay(model._density._elements_at(piece)) for piece in pieces])


def _distances(draws: FloatArray, weights: FloatArray) -> FloatArray:
    """The cumulative Jensen–Shannon distance (Nguyen and Vreeken 2015) between the draws with equal weights and with
    each row of `weights`. It is the greater of those for the draws and for their negatives."""
    order = np.argsort(draws)
    widths, found = np.diff(draws[order]), []
    below = np.cumsum(weights[:, order], 1)
    equal, weighted = np.arange(1, len(draws)) / len(draws), below[:, :-1] / below[:, -1:]
    for p, q in ((equal, weighted), (1 - equal, np.maximum(1 - weighted, 0))):
        divergence = (
            (special.rel_entr(p, (p + q) / 2) + special.rel_entr(q, (p + q) / 2)) @ widths / math.log(2)
        )
        with np.errstate(invalid="ignore"):
            found.append(np.sqrt(np.maximum(divergence, 0) / ((p + q) @ widths)))
    return np.asarray(np.nan_to_num(np.maximum(*found)))
