"""What a model's structure gives its evidence: the prior's mass, or what is to be integrated in its place."""

from dataclasses import replace
from functools import partial

from stanlite.compiler.program import CompiledProgram
from stanlite.data.checks import check_values
from stanlite.errors import StanliteError, UsageError
from stanlite.model_density import ModelDensity
from stanlite.results.evidence import IMPROPER, PriorMass
from stanlite.rewrite.prior_only import prior_only
from stanlite.structure.cautions import notes_of, warnings_of
from stanlite.structure.generators import radial_log_mass
from stanlite.structure.locking import READING
from stanlite.structure.model_structure import ModelStructure
from stanlite.structure.prior_mass import Mass
from stanlite.syntax.groups import grouped
from stanlite.syntax.spans import listed


def prior_of(structure: ModelStructure, backend: str) -> PriorMass:
    with READING:
        return _prior_of(structure, backend)


def _prior_of(structure: ModelStructure, backend: str) -> PriorMass:
    graph, roles = structure.graph, structure.roles
    radial, warnings = radial_log_mass(graph.parameters), tuple(warnings_of(graph, roles))
    if question := structure.question:
        note = (
            f"the split into prior and likelihood is in doubt at {question}. To settle it, {question.way_out}"
        )
        readings = {role: _of_mass(structure, mass, backend) for role, mass in question.readings.items()}
        return PriorMass(
            None, notes=(note,), log_measure_correction=radial, warnings=warnings, readings=readings
        )
    prior = _of_mass(structure, structure.mass, backend)
    notes = prior.notes if prior.log_mass is None else (*prior.notes, *notes_of(graph, roles))
    if structure.improper:
        warnings = (f"{IMPROPER} in {listed({each.name for each in structure.improper})}", *warnings)
    return replace(
        prior, notes=notes, log_measure_correction=radial, warnings=warnings, improper=structure.improper
    )


def _of_mass(structure: ModelStructure, mass: Mass, backend: str) -> PriorMass:
    graph = structure.graph
    prior = PriorMass(mass.known, notes=mass.notes, is_improper=bool(mass.improper))
    if mass.remainder is None:
        return prior
    try:
        rest = prior_only(graph, mass.remainder)
    except StanliteError as error:
        return PriorMass(None, notes=(f"{mass.notes[-1]}, and cannot be estimated: {error.problem}",))
    program = grouped(rest.program)[0]
    check = partial(check_values, functions=program.functions)
    density = ModelDensity(program, None, CompiledProgram(program, backend=backend), rest.data, check, 0)
    units = [
        replace(
            each, ids=each.units[graph.tape.mask(graph.elements[mass.remainder.places])[each.units[:, 0]]]
        )
        for each in graph.parameters
        if each.keyword == "unit_vector"
    ]
    return replace(prior, log_mass=mass.known - radial_log_mass(units), remainder=density, inits=rest.inits)


def log_mass_at_start(structure: ModelStructure, cold: ModelStructure) -> float:
    """The log mass of `cold`, the program at temperature zero, less the prior's. Rules 5 and 6 can set them apart."""
    masses = cold.mass, structure.mass
    if structure.improper:
        problem = f"it is improper in {listed({each.name for each in structure.improper})}"
    elif structure.unseen:
        problem = f"{listed(structure.unseen)} stands for unseen outcomes, and has no prior"
    elif not any(each.remainder or each.improper for each in masses):
        return cold.mass.known - structure.mass.known
    elif changes := [note for note in masses[1].notes if "(rule " in note and note not in masses[0].notes]:
        problem = changes[0]
    else:
        return 0.0
    raise UsageError(f"no path can start from the prior, as {problem}", hint='use `path="reference"`')
