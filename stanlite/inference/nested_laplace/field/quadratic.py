"""The terms that are quadratic in the field."""

from typing import Any, NamedTuple

import numpy as np

from stanlite.inference.nested_laplace.field.predictors import (
    Coefficients,
    Design,
    Gram,
    Predictors,
)
from stanlite.numerics.linear_forms import OFFSET, QuadraticTerms
from stanlite.numerics.sparse_cholesky import IntArray, compiled, integers
from stanlite.protocols import FloatArray
from stanlite_runtime.sparse import products

_LEAST_SHARE = 0.1  # Of the work on the Hessian, which a factor's pairs must have to be summed once.


class Weighted(NamedTuple):
    """The predictors' design and the pairs' weights, at some values of θ."""

    design: Design
    weights: FloatArray

    def take(self, rows: Any) -> "Weighted":
        return Weighted(self.design.take(rows), self.weights[rows])


class Quadratics:
    """Where many pairs have a constant design and one factor, as a regression's have, their Hessian is summed once.

    `keys` and `place` are as a `Gram`'s.
    """

    def __init__(self, terms: QuadraticTerms, size: int, factors: int) -> None:
        self.first, self.second, forms = integers(terms.first), integers(terms.second), terms.predictors
        self.predictors, self._weights = (
            Predictors(forms, size, factors),
            Coefficients.of(terms.weights, factors),
        )
        self._halves, self._factors = np.where(self.first == self.second, 0.5, 1.0), factors
        self.owners, self.blocks = (
            np.zeros(len(self.first), np.int64),
            1,
        )  # The field says whose each pair is.
        varies = (
            np.bincount(forms.rows[(forms.columns != OFFSET) & (forms.factors > 0)], minlength=forms.size) > 0
        )
        lengths, factor = np.diff(self.predictors.rows.pointers), np.zeros(len(self.first), np.int64)
        factor[terms.weights.rows] = terms.weights.factors
        work, is_constant = (
            lengths[self.first] * lengths[self.second],
            ~varies[self.first] & ~varies[self.second],
        )
        common = np.flatnonzero(np.bincount(factor, work * is_constant) > _LEAST_SHARE * work.sum())
        self._summed = {int(each): np.flatnonzero(is_constant & (factor == each)) for each in common}
        self._rest = np.flatnonzero(~(is_constant & np.isin(factor, common)))
        self._gram, *self._grams = (
            Gram(self.predictors, self.first[own], self.second[own])
            for own in (self._rest, *self._summed.values())
        )
        self.keys = np.concatenate([each.keys for each in (self._gram, *self._grams)])
        self.cost = self._gram.cost + len(self.keys) + 8 * len(self.first)

    def place(self, keys: IntArray) -> None:
        self._gram.place(keys)
        unit, self._sums = self.at(np.ones((1, self._factors))), np.zeros((len(self._summed), len(keys)))
        for row, (own, gram) in enumerate(zip(self._summed.values(), self._grams, strict=True)):
            gram.place(keys)
            gram.add(unit.design.slopes, unit.weights[:, own], self._sums[row : row + 1])
        self._grams = []

    def at(self, factors: FloatArray) -> Weighted:
        return Weighted(self.predictors.design(factors), self._weights.at(factors))

    def values_and_slopes(self, weights: FloatArray, eta: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Each block's sum of terms at these predictors, and the gradient in those."""
        sums, slopes = np.zeros((len(eta), self.blocks)), np.zeros(eta.shape)
        sizes = len(eta), len(self.first), eta.shape[1], self.blocks
        compiled(products.add_pairs)(*sizes, self.first, self.second, self.owners, weights, eta, slopes, sums)
        return sums, slopes

    def precisions(self, given: Weighted, factors: FloatArray) -> FloatArray:
        found = np.ascontiguousarray(factors[:, list(self._summed)] @ self._sums)
        self._gram.add(given.design.slopes, given.weights.take(self._rest, 1), found)
        return found

    def pull_back(
        self,
        given: Weighted,
        of_entries: FloatArray,
        x: FloatArray,
        drift: FloatArray | None,
        total: FloatArray,
    ) -> None:
        """Adds the gradient in the factors of the precision's entries times their adjoints, and of the slope at x
        along any `drift`.
        """
        total[:, list(self._summed)] += of_entries @ self._sums.T
        of_weights, of_eta = np.zeros(given.weights.shape), np.zeros((len(x), self.predictors.rows.count))
        rest = given.weights.take(self._rest, 1)
        of_weights[:, self._rest], of_slopes = self._gram.pull_back(given.design.slopes, rest, of_entries)
        if drift is not None:
            eta, moved = (
                self.predictors.at(given.design, x),
                self.predictors.rows.times(given.design.slopes, drift),
            )
            slopes, of_eta = (self.values_and_slopes(given.weights, each)[1] for each in (eta, moved))
            first, second = self.first, self.second
            of_weights -= self._halves * (eta[:, first] * moved[:, second] + eta[:, second] * moved[:, first])
            of_slopes += self.predictors.outer(of_eta, x) + self.predictors.outer(slopes, drift)
        self.predictors.pull_back(of_slopes, of_eta, total)
        self._weights.pull_back(of_weights, total)
