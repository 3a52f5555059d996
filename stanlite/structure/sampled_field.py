"""A model's latent field, as the sampler's transport needs it."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from stanlite.errors import StanliteError
from stanlite.numerics.linear_forms import Indexes, LinearForms, QuadraticTerms, Sites
from stanlite.numerics.scalar_programs import ScalarProgram
from stanlite.structure.factor_programs import scalar_program
from stanlite.structure.field.expressions import Expressions
from stanlite.structure.field.form import form_of
from stanlite.structure.locking import READING
from stanlite.structure.model_structure import ModelStructure


@dataclass(frozen=True, slots=True)
class SampledField:
    """As `FieldForm`, but each factor is a step of `program`.

    Function k of `readout` is Stan's coordinate `positions[k]`. A vector that sums to zero has its elements
    in the places of its coordinates, and -1 for the last. The last `stand_ins` pairs of `quadratic` are normals
    with the location and scale of another family. A fit to draws could not follow those down a funnel.
    """

    program: ScalarProgram
    quadratic: QuadraticTerms
    sites: tuple[Sites, ...]
    readout: LinearForms
    positions: Indexes
    owners: Indexes
    constraints: sparse.csr_array
    stand_ins: int


def sampled_field(structure: ModelStructure, positions: Mapping[str, Any]) -> SampledField | None:
    """None if there is no field that a transport can follow. `positions` are each parameter's coordinates."""
    try:
        with READING:
            form = structure.field().form
            if form is None:
                return None
            if form.hides_scales:
                form = form_of(Expressions(structure.graph), form.names, for_transport=True)
            tape, factors = form.factors.nodes
            program, steps = scalar_program(tape, structure.graph.parameters, positions, factors)
    except StanliteError:  # Sampling needs no structure.
        return None

    def stepped(forms: LinearForms) -> LinearForms:
        return forms._replace(factors=steps[forms.factors])

    def own_positions(name: str) -> Any:
        own = positions[name]
        return np.insert(own, own.shape[-1], -1, axis=-1) if name in form.summing_to_zero else own

    quadratic = form.quadratic
    sites = [
        replace(
            each,
            predictors=stepped(each.predictors),
            coefficients=stepped(each.coefficients),
            shared=stepped(each.shared),
        )
        for each in form.sites
    ]
    return SampledField(
        program,
        replace(quadratic, predictors=stepped(quadratic.predictors), weights=stepped(quadratic.weights)),
        tuple(sites),
        stepped(form.readout),
        np.concatenate([own_positions(name).ravel() for name in form.names]),
        form.owners,
        form.constraints,
        form.scaled_effects,
    )
