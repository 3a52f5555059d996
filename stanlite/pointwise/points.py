"""Turns groups of pieces into each observed variable's points, in the order of its data."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from stanlite.errors import UnsupportedError
from stanlite.pointwise import rows
from stanlite.pointwise.grouping import Grouping
from stanlite.pointwise.pieces import Ints, inseparable
from stanlite.protocols import FloatArray
from stanlite.syntax.spans import Span, listed, place_of


class Outcome(NamedTuple):
    name: str
    shape: tuple[int, ...]
    is_unseen: bool


class Stretch(NamedTuple):
    """One variable's points. `elements` has the first of each, or -1."""

    places: slice
    shape: tuple[int, ...]
    elements: bytes


@dataclass(frozen=True, slots=True)
class Points:
    """Row `rows[k]` of the tape gives `fractions[k]` of its piece to the point `places[k]`.

    Points that are in none of `variables` are of unseen parameters. `refusals` are by variable.
    """

    rows: Ints
    places: Ints
    fractions: FloatArray
    count: int
    variables: dict[str, Stretch]
    refusals: dict[str, UnsupportedError]
    warnings: tuple[str, ...]
    notes: tuple[str, ...]

    def of(self, tape: FloatArray) -> FloatArray:
        terms = tape[self.rows, rows.VALUE] * tape[self.rows, rows.WEIGHT] * self.fractions
        return np.asarray(np.bincount(self.places, terms, self.count), float)


def arrange(grouping: Grouping, outcomes: Sequence[Outcome]) -> Points:
    shares = np.array(grouping.shares).reshape(-1, 3)
    roots = np.array([grouping.root(group) for group in range(len(grouping.parent))], int)
    pieces, groups = shares[:, 0].astype(int), roots[shares[:, 1].astype(int)]
    variables, elements = np.array(grouping.variable, int), np.array(grouping.element, int)
    first_piece = np.full(len(roots), len(grouping.pieces.rows))
    np.minimum.at(first_piece, groups, pieces)
    holders = roots[grouping.ties.members]  # The point of each observed value.
    known = [*outcomes, *[Outcome("", (), True)] * (not outcomes)]
    taken = {outcome.name for outcome in outcomes}
    known += [Outcome(f"{name}_rest" if name in taken else name, (), False) for name in grouping.extra_names]

    places, count = np.zeros(len(roots), int), 0
    stretches, refusals, warnings, notes = {}, {}, list(grouping.warnings), list(grouping.notes)
    has_score = np.array([bool(site.scores) for site in grouping.sites], bool)[grouping.pieces.sites[pieces]]
    unscored = []
    for number, (name, shape, is_unseen) in enumerate(known):
        own = np.flatnonzero((variables == number) & (roots == np.arange(len(roots))))
        if not len(own):
            continue
        own = own[np.argsort((elements if elements[own].min() >= 0 else first_piece)[own], kind="stable")]
        places[own] = count + np.arange(len(own))
        count += len(own)
        if is_unseen:
            warnings.append(f"`{name}` stands for unseen observations, whose terms are left out")
            continue
        if not has_score[variables[groups] == number].any():
            unscored.append(name)
        sizes = np.bincount(holders[grouping.sources == number], minlength=len(roots))[own]
        stretches[name] = Stretch(
            slice(count - len(own), count), _shape(shape, elements[own], sizes), elements[own].tobytes()
        )
        if sizes.max() > 1:
            span, is_stated = _tying_place(
                grouping, own[sizes.argmax()], pieces[groups == own[sizes.argmax()]]
            )
            if len(own) == 1:
                refusals[name] = inseparable(span, f"this ties together all {sizes[0]} values of `{name}`")
            else:
                (notes if is_stated else warnings).append(
                    f"`{name}` has {len(own)} points for {sizes.sum()} values, since {place_of(span)} ties up to "
                    f"{sizes.max()} together"
                )
        joined = {known[source].name for source in np.unique(grouping.sources[np.isin(holders, own)])} - {
            name
        }
        if joined:
            notes.append(f"the points of `{name}` hold the values of {listed(joined)} that are tied to them")
    if unscored and len(stretches) > 1:
        warnings.append(
            f"the terms of `{unscored[0]}` have no density, and are points apart from those of "
            f"{listed(frozenset(stretches) - {unscored[0]})}, which is wrong if they are of the same cases"
        )
    tape_rows = grouping.pieces.rows[pieces]
    return Points(
        tape_rows, places[groups], shares[:, 2], count, stretches, refusals, tuple(warnings), tuple(notes)
    )


def _shape(shape: tuple[int, ...], elements: Ints, sizes: Ints) -> tuple[int, ...]:
    """The variable's own, or its leading axes, where the points are its elements or its rows."""
    for axes in range(1, len(shape) + 1):
        step = math.prod(shape[axes:])
        if (sizes == step).all() and np.array_equal(elements, np.arange(0, math.prod(shape), step)):
            return shape[:axes]
    return (len(elements),)


def _tying_place(grouping: Grouping, group: int, pieces: Ints) -> tuple[Span, bool]:
    """The statement that ties values together, and whether it does so as one multivariate density."""
    for merged, span in grouping.merges:
        if grouping.root(merged) == group:
            return span, False
    tying = pieces[grouping.pieces.labels[pieces].argmax()]
    site = grouping.sites[int(grouping.pieces.sites[tying])]
    return site.span, len(pieces) == 1 and site.is_one_density
