"""A field whose log density is quadratic terms and sites in linear predictors, so that its Hessian is analytic."""

from collections.abc import Sequence
from typing import Any, Protocol

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from stanlite.inference.nested_laplace.field.predictors import (
    Gram,
    SparseRows,
)
from stanlite.inference.nested_laplace.field.protocols import Conditionals, Expansion
from stanlite.inference.nested_laplace.field.quadratic import Quadratics, Weighted
from stanlite.inference.nested_laplace.field.sites import Arguments, SiteTerms, in_order
from stanlite.numerics.constrained_cholesky import Subspace
from stanlite.numerics.linear_forms import QuadraticTerms, Sites
from stanlite.numerics.sparse_cholesky import IntArray, integers
from stanlite.protocols import FloatArray

# Seconds for a scattered multiply-add, one in a factorisation, a variable, and a site's derivatives.
SCATTERED, DENSE, VARIABLE, SITE = 1e-9, 1.2e-10, 1e-7, 1.5e-8


class Joint(Protocol):
    """What a model adds to its field's terms: the `count` factors φ(θ), and all that is free of x."""

    dim: int
    count: int
    cost: float

    def factors(self, thetas: FloatArray) -> FloatArray:
        """NaN where there is no density."""

    def log_density(
        self, thetas: FloatArray, factors: FloatArray, x: FloatArray, heights: FloatArray
    ) -> FloatArray:
        """log p(θ, x, y), of which the field's terms give `heights`."""

    def gradients(
        self, thetas: FloatArray, factors: FloatArray, x: FloatArray, adjoints: FloatArray
    ) -> FloatArray:
        """That in θ of the log density, plus the sum of the factors times their `adjoints`."""


class StructuredField:
    """Each kind of site is kept in the order in which its variables are all drawn, from the factor's last column.

    `completions` has, for each site, the first column that it reads. `anchors` are as a `Subspace` takes them.
    """

    def __init__(
        self,
        joint: Joint,
        quadratic: QuadraticTerms,
        sites: Sequence[Sites],
        constraints: Any,
        anchors: IntArray,
    ) -> None:
        self.joint, self.dim = joint, joint.dim
        self.is_normal, size = not sites, constraints.shape[1]
        self.quadratics = Quadratics(quadratic, size, joint.count)
        unordered = [SiteTerms(each, size, joint.count) for each in sites]
        diagonal = np.arange(size) * (size + 1)
        keys = np.unique(
            np.concatenate([diagonal, self.quadratics.keys, *(each.gram.keys for each in unordered)])
        )
        self.subspace = Subspace(size, *np.divmod(keys, size), constraints, anchors)
        places, self.sites, self.orders, self.completions = self.subspace.pattern.places, [], [], []
        for each, terms in zip(sites, unordered, strict=True):
            completions = np.full(each.count, size - 1)
            np.minimum.at(
                completions, terms.predictors.owners % each.count, places[terms.predictors.rows.columns]
            )
            self.orders.append(order := np.argsort(-completions, kind="stable"))
            self.sites.append(SiteTerms(in_order(each, order), size, joint.count))
            self.completions.append(completions[order])
        grams: list[Gram | Quadratics] = [self.quadratics, *(each.gram for each in self.sites)]
        for gram in grams:
            gram.place(keys)
        self._lay_out_blocks(constraints)
        every = [self.quadratics.predictors, *(each.predictors for each in self.sites)]
        entries = sum(3 * (each.pattern.nnz + each.rows.count) + each.cost for each in every)
        self.width = self.subspace.pattern.nonzeros + sum(
            each.pattern.nnz + each.rows.count for each in every
        )
        self.cost = (
            SCATTERED * (entries + sum(gram.cost for gram in grams) + 5 * len(keys))
            + DENSE * self.subspace.pattern.multiplications
            + VARIABLE * size * (1 + len(self.subspace.probes) / 4)
            + SITE * sum(each.count * each.function.predictors**2 for each in self.sites)
            + joint.cost / 2
        )

    def _lay_out_blocks(self, constraints: Any) -> None:
        """Blocks are numbered in the order of the factor's columns. A constraint makes the whole field one."""
        subspace, size = self.subspace, self.subspace.size
        links = sparse.csr_array(
            (np.ones(len(subspace.rows), bool), (subspace.rows, subspace.columns)), (size, size)
        )
        labels = connected_components(links, directed=False)[1] * (not len(subspace.probes))
        by_column = labels[np.argsort(subspace.pattern.places)]
        self.block_starts = integers(np.append(np.flatnonzero(np.diff(by_column, prepend=-1)), size))
        of_column = np.repeat(np.arange(len(self.block_starts) - 1), np.diff(self.block_starts))
        self.blocks = integers(of_column[subspace.pattern.places])
        self.site_blocks = [integers(of_column[each]) for each in self.completions]
        quadratics, predictors = self.quadratics, self.quadratics.predictors
        of_row = np.zeros(predictors.rows.count, np.int64)
        of_row[predictors.owners] = self.blocks[predictors.rows.columns]
        quadratics.owners = np.maximum(of_row[quadratics.first], of_row[quadratics.second])
        quadratics.blocks = len(self.block_starts) - 1
        self.site_sums = [
            SparseRows(
                sparse.csr_array(
                    (np.ones(len(own)), (own, np.arange(len(own)))), (quadratics.blocks, len(own))
                )
            )
            for own in self.site_blocks
        ]

    def given(self, thetas: FloatArray) -> "StructuredGiven":
        factors = self.joint.factors(thetas)
        arguments = [each.arguments(factors) for each in self.sites]
        return StructuredGiven(self, thetas, factors, self.quadratics.at(factors), arguments)


class StructuredGiven:
    """The details of an expansion are the `Derivatives` of each kind of site."""

    def __init__(
        self,
        field: StructuredField,
        thetas: FloatArray,
        factors: FloatArray,
        weighted: Weighted,
        arguments: list[Arguments],
    ) -> None:
        self.field, self.thetas, self.factors, self.arguments = field, thetas, factors, arguments
        self._weighted = weighted
        self._quadratic: FloatArray | None = None

    def take(self, rows: Any) -> "StructuredGiven":
        arguments = [each.take(rows) for each in self.arguments]
        return StructuredGiven(
            self.field, self.thetas[rows], self.factors[rows], self._weighted.take(rows), arguments
        )

    @property
    def sites(self) -> list[tuple[SiteTerms, Arguments]]:
        return list(zip(self.field.sites, self.arguments, strict=True))

    def expansion(self, x: FloatArray) -> Expansion:
        field, gradient = self.field, np.zeros(x.shape)
        (design, pairs), predictors = self._weighted, field.quadratics.predictors
        heights, slopes = field.quadratics.values_and_slopes(pairs, predictors.at(design, x))
        predictors.rows.add_transposed(design.slopes, slopes, gradient)
        found, weights = [], []
        for (sites, given), sums in zip(self.sites, field.site_sums, strict=True):
            own, weight = sites.derivatives(given, sites.shaped(sites.predictors.at(given.design, x)))
            sites.add_gradient(given, own.slopes, gradient)
            heights += sums.times(np.ones((1, sites.count)), own.values)
            found.append(own)
            weights.append(weight)
        return Expansion(x, heights, gradient, weights, found)

    def precisions(self, weights: Sequence[FloatArray]) -> FloatArray:
        if self._quadratic is None:
            self._quadratic = self.field.quadratics.precisions(self._weighted, self.factors)
        found = self._quadratic.copy() if weights else self._quadratic
        for (sites, given), own in zip(self.sites, weights, strict=True):
            sites.gram.add(given.design.slopes, own, found)
        return found

    def convexified(self, at: Expansion, attempt: int) -> Sequence[FloatArray]:
        """Where a heavy tail has no curvature at all, a share of its squared slope stands in."""
        each = zip(self.field.sites, at.weights, at.details, strict=True)
        found = (
            sites.convexified(weights, 0.1 * attempt * np.square(own.slopes)) for sites, weights, own in each
        )
        return list(found) if attempt < 2 else ()

    def log_joint(self, at: Expansion) -> FloatArray:
        return self.field.joint.log_density(self.thetas, self.factors, at.x, at.heights.sum(axis=1))

    def laplace_gradients(self, found: Conditionals) -> FloatArray:
        """One reverse sweep from the log determinant, and from how the mode moves it, to the factors."""
        field, x, derivatives = self.field, found.at.x, found.at.details
        subspace, total = field.subspace, np.zeros(self.factors.shape)
        of_entries = found.factors.covariances()[1] * np.where(subspace.rows == subspace.columns, -0.5, -1.0)
        swept, push = [], np.zeros(x.shape)
        for (sites, given), own, weights in zip(self.sites, derivatives, found.at.weights, strict=True):
            swept.append(sites.gram.pull_back(given.design.slopes, weights, of_entries))
            sites.add_gradient(
                given, sites.pullback(given, own.eta, np.zeros(own.eta.shape), swept[-1][0])[0], push
            )
        drift = found.factors.solve(push) if field.sites else push
        for (sites, given), own, (of_weights, of_slopes) in zip(self.sites, derivatives, swept, strict=True):
            of_eta, of_coefficients, of_shared = sites.pullback(
                given, own.eta, sites.moved(given, drift), of_weights
            )
            of_eta, slopes = of_eta.reshape(len(x), -1), own.slopes.reshape(len(x), -1)
            of_slopes += sites.predictors.outer(of_eta, x) + sites.predictors.outer(slopes, drift)
            sites.predictors.pull_back(of_slopes, of_eta, total)
            sites.pull_back_arguments(of_coefficients, of_shared, total)
        field.quadratics.pull_back(self._weighted, of_entries, x, drift if field.sites else None, total)
        return field.joint.gradients(self.thetas, self.factors, x, total)
