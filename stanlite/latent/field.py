"""A latent Gaussian model as a field for the nested Laplace engine.

The variables are u, the field less its prior mean, so that a huge prior precision cancels nothing.
"""

import math
from itertools import accumulate, pairwise
from typing import Any

import numpy as np

from stanlite.inference.nested_laplace.field.predictors import Gram, Predictors
from stanlite.inference.nested_laplace.field.structured import StructuredField
from stanlite.inference.nested_laplace.undefined import Undefined
from stanlite.latent.joint import Joint
from stanlite.latent.priors import LOG_TWO_PI
from stanlite.numerics.linear_forms import LinearForms, QuadraticTerms, of_factors, stacked
from stanlite.numerics.sparse_cholesky import IntArray
from stanlite.protocols import FloatArray

_CONSTANT = 1  # The factor that holds all of the log density that is free of u.
_DIFFERENCE = 1e-5
_PART_SECONDS, _VALUE_SECONDS = 5e-5, 2e-8


class LatentFactors:
    """The engine's `Joint`. After 1 and the constant, the factors are the scales of the terms, the likelihood's
    shared values and the prior precision's entries; and then, if there are any, the means of x and of η.
    """

    def __init__(self, joint: Joint, field: StructuredField) -> None:
        self._joint, self._field, self.dim = joint, field, len(joint.initial)
        self.has_mean = joint.field_prior(joint.initial).mean is not None
        shared = joint.likelihood._shared(joint.initial[joint.likelihood_place])
        sizes = (
            2,
            joint.term_count,
            len(shared),
            len(joint.rows),
            *(self.has_mean * np.array([joint.size, joint.count])),
        )
        *_, self.count = edges = list(accumulate(sizes, initial=0))
        _, self.scales, self.shared, self.precisions, self.means, self.bases = (
            np.arange(*each) for each in pairwise(edges)
        )
        self.cost = _PART_SECONDS * len(joint.parts) + _VALUE_SECONDS * self.count

    def at(self, theta: FloatArray) -> FloatArray:
        """Raises `Undefined` with the cause where a part has no value. Outside the prior they are NaN."""
        joint, own = self._joint, theta[self._joint.likelihood_place]
        if (log_prior := joint.log_prior(theta)) == -math.inf:
            return np.full(self.count, np.nan)
        prior, scales = joint.field_prior(theta), joint.scales(theta)
        constant = log_prior + (prior.log_determinant - (joint.dimension - joint.flat) * LOG_TWO_PI) / 2
        found: list[Any] = [
            [1.0, constant + joint.likelihood._constant_at(own)],
            scales,
            joint.likelihood._shared(own),
            prior.values,
        ]
        if self.has_mean:
            mean = np.zeros(joint.size) if prior.mean is None else prior.mean
            rows, columns, terms, values = joint.design
            found += [mean, np.bincount(rows, values * scales[terms] * mean[columns], joint.count)]
        return np.concatenate(found)

    def factors(self, thetas: FloatArray) -> FloatArray:
        found = np.full((len(thetas), self.count), np.nan)
        for row, theta in enumerate(thetas):
            try:
                found[row] = self.at(theta)
            except (Undefined, ArithmeticError):
                continue
        return found

    def log_density(
        self, thetas: FloatArray, factors: FloatArray, x: FloatArray, heights: FloatArray
    ) -> FloatArray:
        return np.asarray(heights + factors[:, _CONSTANT])

    def gradients(
        self, thetas: FloatArray, factors: FloatArray, x: FloatArray, adjoints: FloatArray
    ) -> FloatArray:
        """Components give no derivatives, but these differences need no factorisation."""

        def moved(step: FloatArray) -> FloatArray:
            given = self._field.given(thetas + step)
            return np.asarray(
                given.log_joint(given.expansion(x)) + ((given.factors - factors) * adjoints).sum(axis=1)
            )

        rises = [moved(step) - moved(-step) for step in _DIFFERENCE * np.eye(self.dim)]
        return np.reshape(rises, (self.dim, len(thetas))).T / (2 * _DIFFERENCE)


class LatentField(StructuredField):
    """`responses` are the predictors of all responses, the missing ones too, and `spreads` gives their variances."""

    def __init__(self, joint: Joint) -> None:
        self.model, self.factors = joint, LatentFactors(joint, self)
        factors, likelihood, every = self.factors, joint.likelihood, np.arange(joint.count)
        rows, columns, terms, values = joint.design
        is_copy = np.isin(terms, joint.copies)
        parts = [
            LinearForms(joint.count, rows, columns, np.where(is_copy, factors.scales[terms], 0), values),
            of_factors(0 * every, joint.offset),
            *([of_factors(factors.bases)] if factors.has_mean else []),
        ]
        responses, shared = _added(parts), of_factors(factors.shared)
        is_observed = np.isin(every, every[joint.observed])
        seen, missing = _rows(responses, is_observed), _rows(responses, ~is_observed)
        # The missing ones weigh nothing, but their entries must be in the pattern.
        squares = [_prior(joint, factors), _squares(missing, of_factors(np.zeros(missing.size), 0.0))]
        sites = []
        if (weights := likelihood._weights_if_normal()) is None:
            sites.append(likelihood._sites(seen, shared))
        else:
            gaps = _added([seen, of_factors(np.zeros(seen.size), -joint.y)])
            squares.append(_squares(gaps, of_factors(np.repeat(factors.shared, seen.size), weights)))
        super().__init__(factors, _together(squares), sites, joint.constraints, joint.anchors)
        self.responses = Predictors(responses, joint.size, factors.count)
        self.spreads = Gram(self.responses, every, every)
        self.spreads.place(self.subspace.rows * joint.size + self.subspace.columns)


def _added(parts: list[LinearForms]) -> LinearForms:
    return LinearForms(parts[0].size, *(np.concatenate([part[k] for part in parts]) for k in range(1, 5)))


def _rows(forms: LinearForms, is_kept: Any) -> LinearForms:
    found = forms.where(is_kept[forms.rows])
    return found._replace(size=int(is_kept.sum()), rows=(np.cumsum(is_kept) - 1)[found.rows])


def _squares(predictors: LinearForms, weights: LinearForms) -> QuadraticTerms:
    every = np.arange(predictors.size)
    return QuadraticTerms(predictors, every, every, weights)


def _variables(columns: IntArray, slope: float = 1.0) -> LinearForms:
    return of_factors(np.zeros(len(columns)), slope)._replace(columns=columns)


def _prior(joint: Joint, factors: LatentFactors) -> QuadraticTerms:
    """Where the rows of Q sum to zero, u'Qu is a sum of squared differences, which loses far less to rounding."""
    i, j, is_balanced = joint.rows, joint.columns, joint.balanced[joint.rows]
    edges, plain = is_balanced & (i != j), ~is_balanced
    differences = _added([_variables(i[edges]), _variables(j[edges], -1.0)])
    elements = QuadraticTerms(
        _variables(np.arange(joint.size)), i[plain], j[plain], of_factors(factors.precisions[plain])
    )
    return _together([elements, _squares(differences, of_factors(factors.precisions[edges], -1.0))])


def _together(parts: list[QuadraticTerms]) -> QuadraticTerms:
    starts = list(accumulate((part.predictors.size for part in parts), initial=0))
    first, second = (
        np.concatenate([getattr(part, end) + start for part, start in zip(parts, starts, strict=False)])
        for end in ("first", "second")
    )
    return QuadraticTerms(
        stacked([part.predictors for part in parts]), first, second, stacked([part.weights for part in parts])
    )
