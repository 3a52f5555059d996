"""The whole model: its hyperparameters, its latent field and the responses."""

import reprlib
from collections.abc import Mapping
from dataclasses import replace
from itertools import accumulate, pairwise
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from stanlite.data.labels import Axis, axes_of, require_same_order
from stanlite.errors import DataError, UsageError
from stanlite.latent import inputs
from stanlite.latent.checked import Checked, Prior
from stanlite.latent.component import Component
from stanlite.latent.likelihoods import Likelihood
from stanlite.latent.parts import Part
from stanlite.latent.priors import Hyperparameters
from stanlite.latent.standard import Fixed
from stanlite.latent.terms import Block, Copy, Term
from stanlite.numerics.arrays import finite_reals
from stanlite.numerics.sparse_cholesky import IntArray, integers
from stanlite.protocols import FloatArray

_RESERVED = ("likelihood", "predictor")


def named_terms(given: Any) -> dict[str, Term | Copy]:
    if not isinstance(given, Mapping) or not given or not all(isinstance(name, str) for name in given):
        raise UsageError("`terms` must give components by name", hint='pass {"trend": latent.AR1(n)}')
    for name, term in given.items():
        if name in _RESERVED:
            raise UsageError(f"a term cannot be named `{name}`, which results use for the {name} itself")
        if not isinstance(term, Component | Term | Copy):
            raise UsageError(f"`{name}` must be a component, a `Term` or a `Copy`, not {reprlib.repr(term)}")
    return {name: Term(term) if isinstance(term, Component) else term for name, term in given.items()}


def _row_axes(y: Any, terms: Mapping[str, Term | Copy], likelihood: Likelihood, offset: Any) -> list[Axis]:
    """The axes of all inputs that have a value or a row for each observation. They are in one order."""
    axes = [*axes_of("y", y), *axes_of("offset", offset), *likelihood._row_axes()]
    for name, term in terms.items():
        for part in ("index", "weights", "design", "replicate", "group"):
            axes += axes_of(f"{name}.{part}", getattr(term, part))
        if isinstance(term, Term) and isinstance(term.component, Fixed):
            axes += [replace(axis, name=f"{name}.{axis.name}") for axis in term.component._rows]
    return require_same_order(axis for axis in axes if axis.dimension == 0)


class Design(NamedTuple):
    """The entries of the matrix that takes the field to the predictor. Each is multiplied by the scale of its term."""

    rows: IntArray
    columns: IntArray
    terms: IntArray
    values: FloatArray


class _Scale:
    """The multiplier of a copy, as a part."""

    def __init__(self, name: str, copy: Copy) -> None:
        self._hyperparameters = own = Hyperparameters(f"copy `{name}`", scale=copy.scale)
        self.initial, self.names, self.log_prior, self.all = own.initial, own.names, own.log_prior, own.all


class Joint:
    """θ has each of `parts` in turn: the terms' in their order, then the likelihood's."""

    def __init__(self, y: Any, terms: Mapping[str, Term | Copy], likelihood: Likelihood, offset: Any) -> None:
        given, y = y, finite_reals("`y`", y, missing=True)
        if y.ndim != 1:
            raise DataError(f"`y` must be a vector, but has shape {y.shape}")
        is_observed, self.count = ~np.isnan(y), len(y)
        if not is_observed.any():
            raise DataError("`y` has no observed value")
        if not isinstance(likelihood, Likelihood):
            raise UsageError(f"`likelihood` must be one such as `latent.Poisson()`, not {likelihood!r}")
        self._rows = _row_axes(given, terms, likelihood, offset)
        self.y = y[is_observed]
        self.observed = slice(None) if is_observed.all() else np.flatnonzero(is_observed)
        self.offset = inputs.per_observation("`offset`", 0.0 if offset is None else offset, len(y))
        self.likelihood = likelihood._bound(y, is_observed)
        self.blocks = {
            name: Block(name, term, len(y)) for name, term in terms.items() if isinstance(term, Term)
        }
        edges = list(accumulate((block.size for block in self.blocks.values()), initial=0))
        self.spans = {name: slice(*pair) for name, pair in zip(self.blocks, pairwise(edges), strict=True)}
        self.size = edges[-1]
        self.parts: list[tuple[Part, slice]] = []
        self._places: dict[str, slice] = {}
        self._scales: list[tuple[int, _Scale, slice]] = []
        pieces = [self._piece(k, *pair) for k, pair in enumerate(terms.items())]
        entries = [
            (each.row, each.col + start, np.full(each.nnz, k)) for k, (start, each) in enumerate(pieces)
        ]
        rows, columns, numbers = (integers(np.concatenate(each)) for each in zip(*entries, strict=True))
        self.design = Design(
            rows, columns, numbers, np.concatenate([piece.data for _, piece in pieces]).astype(float)
        )
        self.term_count, self.copies = len(terms), [number for number, *_ in self._scales]
        self.likelihood_place = self._add(Part("the likelihood", "likelihood", self.likelihood))
        self.initial = np.concatenate([part.initial for part, _ in self.parts])
        self.names = [name for part, _ in self.parts for name in part.names]
        self._lay_out()

    def _add(self, *parts: Part) -> slice:
        start = end = self.parts[-1][1].stop if self.parts else 0
        for part in parts:
            self.parts.append((part, slice(end, end := end + len(part.initial))))
        return slice(start, end)

    def _piece(self, number: int, name: str, term: Term | Copy) -> tuple[int, Any]:
        if isinstance(term, Term):
            self._places[name] = self._add(*self.blocks[name].parts)
            return self.spans[name].start, self.blocks[name].design(f"component `{name}`", term, self._rows)
        if not isinstance(term.of, str) or term.of not in self.blocks:
            known = ", ".join(self.blocks) or "none"
            raise UsageError(
                f"copy `{name}` is of {term.of!r}, which is no component", hint=f"there is {known}"
            )
        scale = _Scale(name, term)
        self._scales.append((number, scale, self._add(Part(f"copy `{name}`", name, scale))))
        return self.spans[term.of].start, self.blocks[term.of].design(f"copy `{name}`", term, self._rows)

    def _lay_out(self) -> None:
        blocks = list(self.blocks.values())
        self.rows, self.columns, self.anchors = (
            integers(
                np.concatenate([getattr(block, name) + self.spans[block.name].start for block in blocks])
            )
            for name in ("rows", "columns", "anchors")
        )
        self.constraints = sparse.block_diag([block.constraints for block in blocks])
        self.dimension = self.size - self.constraints.shape[0]
        self.flat = self.dimension - sum(block.rank for block in blocks)
        self.balanced = np.concatenate([np.full(each.size, each.rows_sum_to_zero) for each in blocks])

    def log_prior(self, theta: FloatArray) -> float:
        return sum(part.log_prior(theta[place]) for part, place in self.parts)

    def scales(self, theta: FloatArray) -> FloatArray:
        """That of each term, which is 1 unless it is a copy."""
        scales = np.ones(self.term_count)
        for number, scale, place in self._scales:
            (scales[number],) = scale.all(theta[place])
        return scales

    def field_prior(self, theta: FloatArray) -> Prior:
        priors = {name: block.prior(theta[self._places[name]]) for name, block in self.blocks.items()}
        mean = None
        for name, prior in priors.items():
            if prior.mean is not None:
                mean = np.zeros(self.size) if mean is None else mean
                mean[self.spans[name]] = prior.mean
        values = np.concatenate([prior.values for prior in priors.values()])
        return Prior(values, mean, sum(prior.log_determinant for prior in priors.values()))

    @property
    def titles(self) -> str:
        return ", ".join(f"`{name}`" for name in self.blocks)

    def verify(self, theta: FloatArray) -> None:
        for part, place in self.parts:
            if isinstance(part, Checked):
                part.verify(theta[place])
