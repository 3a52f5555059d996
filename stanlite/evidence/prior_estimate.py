"""The part of the prior's mass that has no closed form."""

from collections.abc import Callable
from dataclasses import replace

from stanlite.errors import StanliteError
from stanlite.numerics.propriety import unbounded_parameters
from stanlite.numerics.starts import Init
from stanlite.protocols import Density
from stanlite.results.evidence import Estimate, PriorMass, prefixed


def completed(prior: PriorMass, integrate: Callable[[Density, Init], Estimate], inits: Init) -> PriorMass:
    """`prior`, with the integral of its remainder in its mass."""
    if prior.remainder is None or prior.log_mass is None:
        return prior
    settled, inits = replace(prior, remainder=None), prior.inits(inits) if prior.inits else inits
    try:
        if prior.remainder.dim and (names := unbounded_parameters(prior.remainder, inits)):
            listed = ", ".join(f"`{name}`" for name in names)
            note = f"the prior is improper, or too wide to integrate: it does not fall off in {listed}"
            return replace(settled, log_mass=None, notes=(note,))
        rest = integrate(prior.remainder, inits)
    except StanliteError as error:
        note = f"the prior may be improper, as its mass cannot be estimated: {error.problem}"
        return replace(settled, log_mass=None, notes=(*prior.notes, note))
    log_mass, error_bar = prior.log_mass + rest.value, rest.std_error or 0.0
    note = f"the prior's log mass is estimated as {log_mass:.4f}, with a standard error of {error_bar:.2g}"
    problems = tuple(prefixed("in the estimate of the prior's mass, ", problem) for problem in rest.problems)
    return replace(
        settled, log_mass=log_mass, std_error=error_bar, notes=(*prior.notes, note), problems=problems
    )
