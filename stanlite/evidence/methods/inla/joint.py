"""A program's field in linear predictors. The compiled density gives each value, and the form only its shape."""

from math import prod
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from stanlite.errors import EvaluationError
from stanlite.evidence.structured import Structured
from stanlite.inference.nested_laplace.field.predictors import Coefficients, Predictors
from stanlite.inference.nested_laplace.field.protocols import Conditionals, Given
from stanlite.inference.nested_laplace.field.structured import StructuredField
from stanlite.numerics.sparse_cholesky import integers
from stanlite.protocols import POSTERIOR, FloatArray
from stanlite.structure.field.affine import NoFormError
from stanlite.structure.tape.compiled import parts_of

_DIFFERENCE = 1e-5
_ROW_SECONDS, _NODE_SECONDS = 1e-5, 5e-9
_MOST_NUMBERS = 2**21
_AGREEMENT = 1e-3


def structured_field(density: Structured, names: tuple[str, ...]) -> StructuredField:
    joint = ProgramJoint(density, names)
    form = joint.form
    anchors = integers(np.unique(form.constraints.indices[form.constraints.indptr[:-1]]))
    return StructuredField(joint, form.quadratic, form.sites, form.constraints, anchors)


class ProgramJoint:
    """A `Joint`."""

    def __init__(self, density: Structured, names: tuple[str, ...]) -> None:
        form = density.structure.field(names).form
        assert form is not None
        self._density, self.form = density, form
        self._own = [each.positions for each in density.parameters if each.name in names]
        self._sum_to_zero = [name in form.summing_to_zero for name in names]
        self.hyper = np.setdiff1d(
            np.arange(density.dim), np.concatenate([each.ravel() for each in self._own])
        )
        self.dim, self.count = len(self.hyper), form.factors.count
        self._readout = Predictors(form.readout, form.size, self.count)
        self._pivots = Coefficients.of(form.pivots, self.count)
        self._others = [each.name for each in density.structure.program.parameters if each.name not in names]
        self.cost = _ROW_SECONDS + _NODE_SECONDS * (form.factors.cost + 3 * density.dim)

    def __reduce__(self) -> tuple[Any, ...]:
        return ProgramJoint, (self._density, self.form.names)

    def factors(self, thetas: FloatArray) -> FloatArray:
        if self.count == 1 and not self.dim:
            return np.ones((len(thetas), 1))
        points = np.zeros((len(thetas), self._density.dim))
        points[:, self.hyper] = thetas
        try:
            values = self._density.variables(points, derived=False)
        except EvaluationError:
            halves = np.array_split(thetas, 2)
            return (
                np.vstack(list(map(self.factors, halves)))
                if len(thetas) > 1
                else np.full((1, self.count), np.nan)
            )
        parts = (part for name in self._others for part in parts_of(values[name]))
        columns = [
            thetas[:, :0],
            *(np.reshape(part, (len(thetas), prod(np.shape(part)[1:]))) for part in parts),
        ]
        return np.ascontiguousarray(self.form.factors(np.hstack(columns).T).T)

    def _pieces(self, values: FloatArray) -> list[tuple[Any, bool, FloatArray]]:
        """Each parameter's positions, whether it sums to zero, and its part of what the readout gives."""
        found, start = [], 0
        for positions, sums_to_zero in zip(self._own, self._sum_to_zero, strict=True):
            shape = (*positions.shape[:-1], positions.shape[-1] + 1) if sums_to_zero else positions.shape
            found.append(
                (positions, sums_to_zero, values[:, start : start + prod(shape)].reshape(len(values), *shape))
            )
            start += prod(shape)
        return found

    def _evaluated(
        self, thetas: FloatArray, factors: FloatArray, x: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        points = np.empty((len(x), self._density.dim))
        points[:, self.hyper] = thetas
        for positions, sums_to_zero, own in self._pieces(self._readout.at(self._readout.design(factors), x)):
            points[:, positions] = _coordinates(own) if sums_to_zero else own
        is_usable = np.isfinite(points.sum(axis=1))
        totals, gradients = np.full(len(x), np.nan), np.zeros(points.shape)
        terms, gradients[is_usable] = self._density.terms_and_gradients(points[is_usable], POSTERIOR)
        totals[is_usable] = terms[:, 0]
        return totals, gradients

    def variables_at(self, point: FloatArray) -> FloatArray:
        """The field's at one of Stan's points. The first constraints define the long sums."""
        design, wanted = self._readout.design(self.factors(point[None, self.hyper])), []
        for positions, sums_to_zero in zip(self._own, self._sum_to_zero, strict=True):
            wanted.append(_elements(point[positions]) if sums_to_zero else point[positions])
        pattern = self._readout.pattern
        readout = sparse.csr_array((design.slopes[0], pattern.indices, pattern.indptr), pattern.shape)
        sides = np.concatenate([each.ravel() for each in wanted]) - design.offsets[0]
        whole = sparse.vstack([readout, self.form.constraints[: self.form.size - len(sides)]], "csc")
        return np.atleast_1d(spsolve(whole, np.append(sides, np.zeros(self.form.size - len(sides)))))

    def log_density(
        self, thetas: FloatArray, factors: FloatArray, x: FloatArray, heights: FloatArray
    ) -> FloatArray:
        volumes = self.form.log_volume - np.log(np.abs(self._pivots.at(factors))).sum(axis=1)
        return np.asarray(self._evaluated(thetas, factors, x)[0] + volumes)

    def gradients(
        self, thetas: FloatArray, factors: FloatArray, x: FloatArray, adjoints: FloatArray
    ) -> FloatArray:
        gradients, of_readout = self._evaluated(thetas, factors, x)[1], []
        for positions, sums_to_zero in zip(self._own, self._sum_to_zero, strict=True):
            own = _elements(gradients[:, positions]) if sums_to_zero else gradients[:, positions]
            of_readout.append(own.reshape(len(x), -1))
        flat = np.hstack(of_readout)
        self._readout.pull_back(self._readout.outer(flat, x), flat, adjoints)
        self._pivots.pull_back(-1 / self._pivots.at(factors), adjoints)
        return np.asarray(gradients[:, self.hyper] + self._through_factors(thetas, adjoints))

    def _through_factors(self, thetas: FloatArray, adjoints: FloatArray) -> FloatArray:
        """The factors are a few products of the hyperparameters, so their differences cost little."""
        rows, axes = np.divmod(np.arange(thetas.size), max(self.dim, 1))
        found, size = np.empty(thetas.size), max(_MOST_NUMBERS // (self.count + self._density.dim), 1)
        for start in range(0, len(rows), size):
            part = slice(start, start + size)
            steps = _DIFFERENCE * (axes[part, None] == np.arange(self.dim))
            ahead, behind = np.split(
                self.factors(np.vstack([thetas[rows[part]] + steps, thetas[rows[part]] - steps])), 2
            )
            found[part] = ((ahead - behind) * adjoints[rows[part]]).sum(axis=1) / (2 * _DIFFERENCE)
        return found.reshape(thetas.shape)


def _coordinates(elements: FloatArray) -> FloatArray:
    """Stan's, of vectors that sum to zero. Its basis is Helmert's, which is orthonormal."""
    steps = np.arange(1.0, elements.shape[-1])
    return np.asarray(
        (np.cumsum(elements[..., :-1], axis=-1) - steps * elements[..., 1:]) / np.sqrt(steps * (steps + 1))
    )


def _elements(coordinates: FloatArray) -> FloatArray:
    """The inverse of `_coordinates`, and its transpose."""
    steps = np.arange(1.0, coordinates.shape[-1] + 1)
    weights, found = (
        coordinates / np.sqrt(steps * (steps + 1)),
        np.zeros((*coordinates.shape[:-1], len(steps) + 1)),
    )
    found[..., :-1] = np.cumsum(weights[..., ::-1], axis=-1)[..., ::-1]
    found[..., 1:] -= steps * weights
    return found


def require_agreement(given: Given, found: Conditionals, random: np.random.Generator, rows: Any) -> None:
    """The form must follow the compiled density to a draw of the field at these rows of θ.

    It would not where the program rejects some values by a check that is no term, such as a declared bound.
    """
    some, at = given.take(rows), found.at
    there = some.expansion((found.means + found.factors.draws(random, 1)[:, 0])[rows])
    here = at._replace(x=at.x[rows], heights=at.heights[rows])
    shaped, compiled = (
        (there.heights - here.heights).sum(axis=1),
        some.log_joint(there) - some.log_joint(here),
    )
    slack = _AGREEMENT + 1e-11 * np.abs(here.heights).sum(axis=1) + 1e-6 * np.abs(shaped)
    if (np.isfinite(shaped) & ((compiled == -np.inf) | (np.abs(shaped - compiled) > slack))).any():
        raise NoFormError("the program rejects or changes values of it outside its terms")
