"""Which variables of a field the transport moves, and which of them it moves together."""

from dataclasses import dataclass, replace
from itertools import pairwise
from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse

from stanlite.inference.nuts.transport.elimination import MOST_NEIGHBOURS
from stanlite.inference.nuts.transport.mapping import Variables
from stanlite.numerics.linear_forms import OFFSET, Indexes, LinearForms, QuadraticTerms, Sites
from stanlite.numerics.scalar_programs import ONE, ScalarProgram
from stanlite_runtime.transport import COORDINATE

if TYPE_CHECKING:
    from stanlite.structure.sampled_field import SampledField

_MOST_FIXED_EFFECTS = 30  # In one parameter.


@dataclass(frozen=True, slots=True)
class Layout:
    """A field's terms in the `variables` that are moved. Fixed effects count as hyperparameters.

    Variables of different `parts`, such as crossed effects, each take the others to be at their posterior mean.
    """

    program: ScalarProgram
    variables: Variables
    parts: Indexes
    quadratic: QuadraticTerms
    sites: tuple[Sites, ...]
    stand_ins: int


def layout_of(field: "SampledField") -> Layout | None:
    """None if there is nothing to move, or Stan's coordinates are no triangular function of the variables."""
    size, readout, program = len(field.owners), field.readout, ScalarProgram(field.program.steps)
    readout = readout.where((readout.columns == OFFSET) | (field.owners[readout.columns] >= 0))
    own = np.full(readout.size, OFFSET)  # The variable that takes each coordinate's place.
    np.maximum.at(own, readout.rows, readout.columns)
    diagonal = readout.where(readout.columns == own[readout.rows])
    if not np.array_equal(np.sort(diagonal.columns), np.flatnonzero(field.owners >= 0)):
        return None
    positions, is_linked = np.zeros(size, np.int64), np.zeros(size, bool)
    positions[own], is_linked[own] = field.positions, np.bincount(readout.rows) > 1
    is_linked[diagonal.columns] |= (diagonal.factors != ONE) | (diagonal.slopes != 1)
    is_fixed = _fixed_effects(field, is_linked)
    sums, ends = _summed_vectors(field, positions, ~(is_linked | is_fixed))
    is_kept = field.owners >= 0
    is_kept[ends] = False
    is_moved = is_kept & ~is_fixed
    # The Jacobian is triangular only if the factors do not read the field.
    is_read = np.isin(field.positions, [step.first for step in program.steps if step.op == COORDINATE])
    if not is_moved.any() or (positions[is_kept] < 0).any() or is_read.any():
        return None
    column, coordinates = np.full(size + 1, OFFSET), np.full(size + 1, ONE)
    column[:-1][is_moved] = np.arange(is_moved.sum())
    coordinates[:-1][is_fixed] = [program.coordinate(each).step for each in positions[is_fixed]]

    def moved(forms: LinearForms) -> LinearForms:
        """A long sum and its last element are left out. Each is one direction, which the metric can mend."""
        forms = forms.where(np.append(is_kept, True)[forms.columns])
        factors, at = forms.factors.copy(), np.append(is_fixed, False)[forms.columns]
        factors[at] = program.products(factors[at], coordinates[forms.columns[at]])
        return forms._replace(columns=column[forms.columns], factors=factors)

    links = moved(readout.where(is_linked[own[readout.rows]]))
    links = links._replace(size=int(is_moved.sum()), rows=column[own[links.rows]])
    quadratic = replace(field.quadratic, predictors=moved(field.quadratic.predictors))
    sites = tuple(replace(each, predictors=moved(each.predictors)) for each in field.sites)
    parts = _parts(field.owners[is_moved], quadratic, sites)
    return Layout(
        program, Variables(positions[is_moved], links, sums), parts, quadratic, sites, field.stand_ins
    )


def _summed_vectors(field: "SampledField", positions: Indexes, is_plain: Indexes) -> tuple[Indexes, Indexes]:
    """As `Variables.sums`, and the last variable of each. Sums that are exactly zero are the last constraints."""
    matrix, is_free, found = field.constraints, is_plain.copy(), []
    for start, end in reversed(list(pairwise(matrix.indptr))):
        is_element = field.owners[matrix.indices[start:end]] >= 0
        own, slopes = matrix.indices[start:end][is_element], matrix.data[start:end][is_element]
        own = own[np.argsort(positions[own] % 2**62)]  # An element with no coordinate comes last.
        is_exact = bool((positions[own] < 0).any())
        is_run = (np.diff(positions[own[: len(own) - is_exact]]) == 1).all()
        if (
            len(own) > 1
            and is_run
            and is_exact == is_element.all()
            and is_free[own].all()
            and not np.ptp(slopes)
        ):
            is_free[own] = False
            found.append((positions[own[0]], len(own), is_exact, own[-1]))
    table = np.array(found, np.int64).reshape(-1, 4)
    return table[:, :3], table[:, 3]


def _fixed_effects(field: "SampledField", is_linked: Indexes) -> Indexes:
    """A mask of the single numbers, and of the small parameters that no hyperparameter scales."""
    quadratic, owners = field.quadratic, field.owners
    is_scaled = np.append(is_linked, False)
    for forms in (quadratic.predictors, *(each.predictors for each in field.sites)):
        is_scaled[forms.columns[forms.factors != ONE]] = True
    # A scale may also weigh a term, and then belongs to the largest parameter in it.
    sizes = np.append(np.bincount(owners + 1)[owners + 1], 0)
    is_weighed = np.isin(quadratic.predictors.rows, quadratic.first[quadratic.weights.factors != ONE])
    weighed = [each.predictors for each in field.sites if each.shared.size or each.coefficients.size]
    for read in (quadratic.predictors.where(is_weighed), *weighed):
        largest = np.zeros(read.size, np.int64)
        np.maximum.at(largest, read.rows, sizes[read.columns])
        is_scaled[read.columns[sizes[read.columns] == largest[read.rows]]] = True
    is_effect = np.isin(owners, owners[is_scaled[:-1]]) | (
        sizes[:-1] > min(_MOST_FIXED_EFFECTS, sizes.max() - 1)
    )
    return np.asarray((owners >= 0) & ~is_linked & ~(is_effect & (sizes[:-1] > 1)))


def _parts(owners: Indexes, quadratic: QuadraticTerms, sites: tuple[Sites, ...]) -> Indexes:
    """Parameters are in one part if they are nested. One that is dense in itself has a part for each variable."""
    size, pattern = len(owners), quadratic.predictors.pattern(len(owners))
    terms = [pattern[quadratic.first] + pattern[quadratic.second]]
    terms += [
        each.predictors._replace(rows=each.predictors.rows % each.count).pattern(size) for each in sites
    ]
    reads = sparse.vstack(terms, "csc")
    own = {int(owner): reads[:, np.flatnonzero(owners == owner)] for owner in np.unique(owners)}

    def is_loose(first: int, second: int) -> bool:
        left, right = own[first], own[second]
        return bool((left.T @ right).nnz <= MOST_NEIGHBOURS * max(left.shape[1], right.shape[1]))

    parts, groups = np.arange(size) + len(own), list[list[int]]()
    for owner in sorted(own, key=lambda owner: -own[owner].shape[1]):
        if np.bincount(own[owner].indices).max(initial=0) <= 2 * MOST_NEIGHBOURS and is_loose(owner, owner):
            fitting = (k for k, group in enumerate(groups) if all(is_loose(owner, each) for each in group))
            parts[owners == owner] = part = next(fitting, len(groups))
            groups += [[]] * (part == len(groups))
            groups[part].append(owner)
    return parts
