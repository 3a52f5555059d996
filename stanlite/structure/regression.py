"""Finds a normal or probit likelihood, and what it says of each observation.

Replaying the densities' arguments, and not reading the algebra, is what lets the predictor be written in any way.
"""

from dataclasses import dataclass

import numpy as np

from stanlite.errors import UnsupportedError
from stanlite.library.entries import Distribution
from stanlite.protocols import Density, FloatArray
from stanlite.structure.graph import FactorGraph
from stanlite.structure.tape.compiled import parts_of
from stanlite.structure.tape.nodes import ONE, VARIES, ZERO, Block, Ids, Mask
from stanlite.structure.tape.replay import Replay
from stanlite.syntax.spans import Span

_HINT = 'it takes linear and probit regressions with normal and inverse gamma priors; use method="auto"'


@dataclass(frozen=True, slots=True)
class Likelihood:
    """Each observation has a variate, its mean and its scale or, if `is_probit`, successes, trials and the
    probability. `counts` are how often each is scored."""

    is_probit: bool
    counts: FloatArray
    density: Density
    replay: Replay

    def table_at(self, points: FloatArray) -> FloatArray:
        """From unconstrained points to (points, observations, 3)."""
        parts = parts_of(tuple(self.density.variables(points, derived=False).values()))
        elements = np.hstack([part.reshape(len(points), -1) for part in parts])
        return self.replay(elements.T).T.reshape(len(points), -1, 3)


def not_a_regression(reason: str, span: Span | None = None) -> UnsupportedError:
    return UnsupportedError(f"Chib's method does not apply: {reason}", span.location if span else None, _HINT)


def likelihood_of(graph: FactorGraph, is_likelihood: Mask, density: Density) -> Likelihood:
    """Of the terms that are built-in densities. Whether the rest is constant is left to the caller."""
    tape, terms = graph.tape, graph.terms
    varying = np.flatnonzero(tape.has(terms.node, VARIES) & (terms.count != 0))
    kinds, tables, counts = set(), [], []
    for block, where in list(tape.by_block(terms.node[varying])):
        if (family := block.family) is None:
            continue
        own, span = varying[where], block.site.span
        is_conjugate = 0 in family.quadratic_in or (isinstance(family, Distribution) and family.is_gamma)
        if not (is_likelihood[own].all() or is_conjugate or block.op == "window"):
            raise not_a_regression(f"a `{family.name}` prior is not conjugate", span)
        if not len(own := own[is_likelihood[own]]):
            continue
        is_probit, columns = _columns(graph, block.subset(terms.node[own] - block.start))
        kinds.add(is_probit)
        if len(kinds) > 1:
            raise not_a_regression("the likelihood mixes normal densities with probabilities", span)
        if not np.all((terms.count[own] > 0) & (terms.count[own] % 1 == 0)):
            raise not_a_regression("a density of the likelihood has a weight that is not a count", span)
        tables.append(np.column_stack(np.broadcast_arrays(*columns)))
        counts.append(terms.count[own])
    if not is_likelihood.any():
        raise not_a_regression("there are no observations")
    if not tables:
        raise not_a_regression("the likelihood is not a sum of built-in densities")
    replay = Replay(tape, graph.elements, np.vstack(tables).ravel())
    return Likelihood(kinds.pop(), np.concatenate(counts), density, replay)


def _columns(graph: FactorGraph, block: Block) -> tuple[bool, tuple[Ids, ...]]:
    """Whether these densities are probabilities, and their three columns."""
    assert block.family is not None
    build, name, args = graph.build, block.family.name, block.operands
    zero, one = np.array([[ZERO], [ONE]], np.int32)
    if name in ("normal", "std_normal"):
        first = block.first_argument
        mean, scale = args[first : first + 2] if name == "normal" else (zero, one)
        if block.op == "density":
            return False, (args[0], mean, scale)
        is_below = graph.tape.value[args[0]] == -np.inf
        residual = build.apply("subtract", np.where(is_below, args[1], args[0]), mean)
        probability = build.apply("Phi", build.apply("divide", residual, scale))
        return True, (np.where(is_below, one, zero), one, probability)
    if block.op == "density" and name in ("bernoulli", "binomial"):
        return True, args[:3] if name == "binomial" else (args[0], one, args[1])
    raise not_a_regression(f"the likelihood is `{name}{'_lcdf' * (block.op == 'window')}`", block.site.span)
