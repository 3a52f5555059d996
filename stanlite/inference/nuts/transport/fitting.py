"""The transport's numbers, from draws.

Normal terms are kept exactly, as functions of the hyperparameters, and so are the location and scale of other
effects. Each other term is replaced by the normal stand-in with its mean slope and curvature over the draws.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import sparse

from stanlite.inference.nuts.transport.elimination import spread
from stanlite.inference.nuts.transport.layout import Layout
from stanlite.inference.nuts.transport.mapping import Transport
from stanlite.numerics.linear_forms import (
    OFFSET,
    Indexes,
    LinearForms,
    QuadraticTerms,
    Sites,
    of_factors,
    stacked,
)
from stanlite.numerics.scalar_programs import ONE, Scalar, ScalarProgram
from stanlite.protocols import FloatArray

# Each costs a few gradients. A small field affords more, and the deepest show the neck of its funnel.
_MOST_DRAWS, _MOST_NUMBERS = 24, 4000
_NUDGE = 1e-4
_FAR = 10.0


def fit_transport(layout: Layout, points: FloatArray) -> Transport:
    """From rows of Stan's coordinates. Where the draws are far from the posterior its numbers may not be finite."""
    most = max(_MOST_DRAWS, _MOST_NUMBERS // (points.shape[1] + sum(each.count for each in layout.sites)))
    points, program = points[:: -(-len(points) // most)], ScalarProgram(layout.program.steps)
    with np.errstate(all="ignore"):
        draws = _Draws(layout, points)
        terms = [
            _with_outliers_freed(layout, draws),
            *(_stand_ins(program, each, draws) for each in layout.sites),
        ]
        equations = _equations(program, _joined(terms), layout.parts, draws)
        return Transport(points.shape[1], program, layout.variables, equations, draws.field[:-1].mean(axis=1))


class _Draws:
    """The `factors` and the `field`, with a column for each draw. The field has a last row of ones, for offsets."""

    def __init__(self, layout: Layout, points: FloatArray) -> None:
        positions, links, sums = layout.variables
        self.factors = layout.program.values(points)
        self._far = layout.program.values(np.outer([-_FAR, _FAR], np.ones(points.shape[1])))
        if len(links.rows) or len(sums):
            every, program = np.arange(len(positions)), ScalarProgram(layout.program.steps)
            identity = of_factors(np.full(len(every), ONE))._replace(columns=every)
            states = Transport(points.shape[1], program, layout.variables, identity, np.zeros(len(every)))
            points = states.pulled_back(points, np.zeros_like(points))[0]
        self.field = np.vstack([points[:, positions].T, np.ones(len(points))])

    def is_positive(self, form: LinearForms) -> bool:
        """Of a function of θ alone. Far points count too, since a location may be positive at every draw."""
        near, far = (form.slopes @ each[form.factors] for each in (self.factors, self._far))
        return bool((near > 0).all() and not (far < 0).any())

    def at(self, forms: LinearForms) -> FloatArray:
        (columns, factors), numbers = _numbered(forms.columns, forms.factors)
        matrix = sparse.csr_array((forms.slopes, (forms.rows, numbers)), (forms.size, len(columns)))
        return np.asarray(matrix @ (self.field[columns] * self.factors[factors]))


def _with_outliers_freed(layout: Layout, draws: _Draws) -> QuadraticTerms:
    """A heavy tail pulls an effect the less, the more scales away it is."""
    terms = layout.quadratic
    if not layout.stand_ins:
        return terms
    own, slopes = slice(-layout.stand_ins, None), terms.weights.slopes.copy()
    squares = draws.at(terms.weights)[own] * np.square(draws.at(terms.predictors)[terms.first[own]])
    slopes[own] /= 1 + np.median(squares, axis=1)
    return replace(terms, weights=terms.weights._replace(slopes=slopes))


def _stand_ins(program: ScalarProgram, sites: Sites, draws: _Draws) -> QuadraticTerms:
    """Each site's slope is taken to be ω(θ) (c(θ) - W η).

    The weight ω is a product of powers of the positive shared arguments, and c is linear in their logs and in
    the other arguments.
    """
    function = sites.function
    count, m, length = sites.count, function.predictors, draws.field.shape[1]
    eta, coefficients = (
        np.ascontiguousarray(draws.at(forms).T).reshape(length, forms.size // count, count)
        for forms in (sites.predictors, sites.coefficients)
    )
    shared = draws.at(sites.shared).T

    def means(coefficients: FloatArray, shared: FloatArray) -> tuple[FloatArray, FloatArray]:
        _, slopes, curvatures = function.derivatives(sites.data, eta, coefficients, shared)
        return np.nan_to_num(slopes.mean(axis=0)), np.nan_to_num(-curvatures.mean(axis=0))

    (slopes, curvatures), (i, j) = means(coefficients, shared), np.tril_indices(m)
    precisions = _semidefinite(curvatures, m)
    every, weight, shares, responses = np.arange(m * count), Scalar(program, ONE), np.ones(length), []
    for k, values in enumerate(shared.T):
        own = sites.shared.where(sites.shared.rows == k)
        is_positive = draws.is_positive(own)
        terms = zip(own.factors.tolist(), own.slopes.tolist(), strict=True)
        argument = sum((Scalar(program, factor) * slope for factor, slope in terms), program.constant(0.0))
        nudged = shared.copy()
        nudged[:, k] += _NUDGE * (values if is_positive else 1.0)
        new_slopes, new_curvatures = means(coefficients, nudged)
        changes = (new_slopes - slopes) / _NUDGE
        if is_positive:
            power = float(
                np.nan_to_num((new_curvatures[i == j].sum() / curvatures[i == j].sum() - 1) / _NUDGE)
            )
            power, argument, values = np.clip(power, -2, 2), argument.log_abs(), np.log(values)
            weight, changes = weight * ((argument - values.mean()) * power).exp(), changes - power * slopes
            shares *= np.exp((values - values.mean()) * power)
        responses.append((argument, values, changes))
    # The mean slopes and curvatures have each draw in proportion to its ω, so all other means must too.
    weight, average = weight * (1 / shares.mean()), partial(np.tensordot, shares / shares.sum(), axes=1)
    constant, pulls = slopes + np.einsum("kij,jk->ik", precisions, average(eta)), []
    for argument, values, changes in responses:
        constant -= changes * average(values)
        pulls.append(of_factors(np.full(len(every), argument.step), changes.ravel()))
    for k in range(function.coefficients):
        nudged = coefficients.copy()
        nudged[:, k] += _NUDGE
        changes = (means(nudged, shared)[0] - slopes) / _NUDGE
        constant -= changes * average(coefficients[:, k])
        own = sites.coefficients.where(sites.coefficients.rows // count == k)
        site = own.rows % count
        pulls += [own._replace(rows=site + h * count, slopes=own.slopes * changes[h, site]) for h in range(m)]
    pulls.append(of_factors(np.full(len(every), ONE), constant.ravel()))
    pull = LinearForms(len(every), *(np.concatenate([each[k] for each in pulls]) for k in range(1, 5)))
    rows = every.reshape(m, count)
    weights = np.append(precisions[:, i, j].T, -np.ones(len(every)))
    return QuadraticTerms(
        stacked([sites.predictors, pull]),
        np.append(rows[i], every),
        np.append(rows[j], len(every) + every),
        of_factors(np.full(len(weights), weight.step), weights),
    )


def _semidefinite(triangles: FloatArray, size: int) -> FloatArray:
    """A matrix for each column of lower triangles, with its negative eigenvalues raised to zero."""
    if size == 1:
        return np.maximum(triangles, 0.0).reshape(-1, 1, 1)
    matrices = np.zeros((triangles.shape[1], size, size))
    matrices[(slice(None), *np.tril_indices(size))] = triangles.T
    values, vectors = np.linalg.eigh(matrices)
    return np.asarray(vectors * np.maximum(values, 0.0)[:, None] @ vectors.swapaxes(1, 2))


def _joined(terms: Sequence[QuadraticTerms]) -> QuadraticTerms:
    starts = np.cumsum([0, *(each.predictors.size for each in terms)])
    return QuadraticTerms(
        stacked([each.predictors for each in terms]),
        np.concatenate([each.first + start for each, start in zip(terms, starts, strict=False)]),
        np.concatenate([each.second + start for each, start in zip(terms, starts, strict=False)]),
        stacked([each.weights for each in terms]),
    )


def _equations(program: ScalarProgram, terms: QuadraticTerms, parts: Indexes, draws: _Draws) -> LinearForms:
    """Q x - r, as `Transport` takes it.

    A *piece* is what the variables of one part add to one predictor. The other pieces are held at their means, not
    their variables, so that a change in one part's scale does not move another.
    """
    size, predictors = len(parts), terms.predictors
    read, offsets = (
        predictors.where(kept) for kept in (predictors.columns != OFFSET, predictors.columns == OFFSET)
    )
    (piece_rows, piece_parts), piece = _numbered(read.rows, parts[read.columns])
    (columns, factors), column = _numbered(read.columns, read.factors)
    pieces = sparse.csr_array((read.slopes, (piece, column)), (len(piece_rows) + 1, len(columns)))
    piece_means = pieces @ (draws.field[columns] * draws.factors[factors]).mean(axis=1)
    row_means = np.bincount(piece_rows, piece_means[:-1], predictors.size)

    # Each pair from both sides, for each piece of the one side, with the same part's piece of the other.
    pairs = np.append(np.arange(len(terms.first)), np.flatnonzero(terms.first != terms.second))
    near = np.append(terms.first, terms.second[terms.first != terms.second])
    starts = np.searchsorted(piece_rows, np.arange(predictors.size + 1))
    left, pairs = spread(starts[near], np.diff(starts)[near]), np.repeat(pairs, np.diff(starts)[near])
    far = terms.first[pairs] + terms.second[pairs] - piece_rows[left]
    keys, wanted = np.append(piece_rows << 32 | piece_parts, -1), far << 32 | piece_parts[left]
    right = np.searchsorted(keys[:-1], wanted)
    right[keys[right] != wanted] = len(piece_rows)

    near_side = pieces[left].tocoo()
    weighed = pairs[near_side.row]
    (near_columns, weights), number = _numbered(near_side.col, terms.weights.factors[weighed])
    near_side = sparse.csr_array(
        (near_side.data * terms.weights.slopes[weighed], (number, near_side.row)), (len(weights), len(left))
    )
    constants = sparse.csr_array(
        (offsets.slopes, (offsets.rows, offsets.factors)), (predictors.size, len(program.steps))
    )
    held = sparse.csr_array((row_means[far] - piece_means[right])[:, None])
    products = (near_side @ sparse.hstack([pieces[right], constants[far], held], "csr")).tocoo()
    far_columns = np.append(columns, np.full(constants.shape[1] + 1, OFFSET))[products.col]
    far_factors = np.concatenate([factors, np.arange(constants.shape[1]), [ONE]])[products.col]
    near_columns, weights = near_columns[products.row], weights[products.row]
    found = LinearForms(size, columns[near_columns], far_columns, far_factors, products.data)
    kept = found.columns <= found.rows
    both = program.products(factors[near_columns[kept]], far_factors[kept])
    return found.where(kept)._replace(factors=program.products(both, weights[kept]))


def _numbered(first: Indexes, second: Indexes) -> tuple[tuple[Indexes, Indexes], Indexes]:
    """The distinct pairs, in order, and the number of each given pair among them."""
    keys, numbers = np.unique(first.astype(np.int64) << 32 | second, return_inverse=True)
    return (keys >> 32, keys & 0xFFFFFFFF), numbers
