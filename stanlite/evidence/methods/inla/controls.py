"""Control variates for importance weights under a mixture.

A component's normal density times a Hermite polynomial has a known integral, and a sum of such terms can follow a
smooth density closely. Only what that sum misses is then left to chance.
"""

import itertools
import math
from dataclasses import replace

import numpy as np

from stanlite.numerics.proposals.elliptical import Proposal
from stanlite.numerics.proposals.mixture import Mixture
from stanlite.protocols import FloatArray

_DRAWS_A_TERM, _MOST_TERMS, _HIGHEST_DEGREE = 12, 400, 5
_MOST_FITTED = 8192
_RIDGE = 1e-3


def controlled(mixture: Mixture, core: Proposal, thetas: FloatArray, weights: FloatArray) -> FloatArray:
    """The weights less something of mean zero. Odd draws fit what is taken from even ones, so there is no bias."""
    dim, allowed = thetas.shape[1], min(_MOST_TERMS, len(thetas) / _DRAWS_A_TERM)

    def highest_degree(terms: float) -> int:
        return max((d for d in range(_HIGHEST_DEGREE + 1) if math.comb(dim + d, d) <= terms), default=0)

    first, others = highest_degree(allowed), mixture.components[:-1]
    rest = highest_degree((allowed - math.comb(dim + first, first)) / len(others))
    bases = [(core, first), *((component, rest) for component in others)]
    result = weights.copy()
    for start in range(0, len(thetas), _MOST_FITTED):
        part = slice(start, start + _MOST_FITTED)
        terms = _terms(mixture, bases, thetas[part])
        if not start:
            fits = [_regression(terms[:, half::2], weights[part][half::2]) for half in (1, 0)]
        for half, coefficients in enumerate(fits):
            result[part][half::2] -= coefficients @ terms[:, half::2]
    return result


def _terms(mixture: Mixture, bases: list[tuple[Proposal, int]], thetas: FloatArray) -> FloatArray:
    """A row for each. A basis is a component with its degree."""
    own = mixture.log_density(thetas)
    rows = [np.exp(component.log_density(thetas) - own) - 1 for component in mixture.components[:-1]]
    for component, degree in bases:
        u = component.whiten(thetas).T
        ratio = np.exp(replace(component, freedom=math.inf).log_density(thetas) - own)
        hermite = [np.ones_like(u), u]  # Orthonormal.
        for order in range(2, degree + 1):
            hermite.append((u * hermite[-1] - math.sqrt(order - 1) * hermite[-2]) / math.sqrt(order))
        rows.append(ratio - 1)
        for order in range(1, degree + 1):
            for axes in itertools.combinations_with_replacement(range(len(u)), order):
                rows.append(math.prod((hermite[axes.count(axis)][axis] for axis in set(axes)), start=ratio))
    return np.array(rows)


def _regression(terms: FloatArray, weights: FloatArray) -> FloatArray:
    centred = terms - terms.mean(axis=1, keepdims=True)
    gram = centred @ centred.T
    # The constant holds down terms that few draws have reached.
    return np.asarray(np.linalg.solve(gram + np.diag(_RIDGE * gram.diagonal() + 1.0), centred @ weights))
