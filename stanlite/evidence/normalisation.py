"""The evidence, from the target's integral and the prior's mass."""

import math

from stanlite.observations import ImproperPrior
from stanlite.results.evidence import Estimate, EvidenceResult, PriorMass, Shortfall, are_shortfalls


def evidence_from(integral: Estimate, prior: PriorMass, method: str, tolerance: float) -> EvidenceResult:
    std_error, problems = integral.std_error, integral.problems
    log_integral: float | None = integral.value - prior.log_measure_correction
    log_evidence, improper = None, None
    if integral.is_evidence:
        log_evidence = integral.value + prior.log_mass_at_start
        log_integral = None if prior.log_mass is None else log_evidence + prior.log_mass
    elif prior.log_mass is not None:
        log_evidence = integral.value - prior.log_measure_correction - prior.log_mass
        problems += prior.problems
        if std_error is not None and prior.std_error:
            std_error = math.hypot(std_error, prior.std_error)
            if std_error > tolerance and not problems:
                problem = f"the prior's mass has a standard error of {prior.std_error:.2g}: raise `tolerance`"
                problems = (Shortfall(problem),)
    notes, warnings = prior.notes, (*prior.warnings, *_under_each_reading(prior, log_integral))
    if prior.log_mass is None:
        notes, warnings = (), (*prior.notes, *warnings)
    elif prior.is_improper:
        log_evidence, improper = None, ImproperPrior(prior.improper, prior.log_mass)
    value = log_integral if log_evidence is None else log_evidence
    convergence = integral.convergence() if integral.convergence else None
    if convergence is not None and value is not None:
        convergence = convergence.ending_at(
            value, std_error, 0.0 if integral.is_evidence else prior.std_error
        )
    return EvidenceResult(
        log_evidence=log_evidence,
        std_error=std_error,
        log_integral=log_integral,
        log_prior_mass=None if improper else prior.log_mass,
        method=integral.method or ("bridge" if method == "auto" else method),
        reliable=not problems,
        warnings=(*map(str, problems), *warnings),
        notes=notes + integral.notes,
        ordinates=integral.ordinates,
        details=integral.details,
        convergence=convergence,
        replicates=tuple(each - integral.value + (value or 0.0) for each in integral.replicates),
        improper_prior=improper,
        imprecise=bool(problems) and are_shortfalls(problems),
        searched_volume=integral.searched_volume,
    )


def _under_each_reading(prior: PriorMass, log_integral: float | None) -> tuple[str, ...]:
    def number(mass: PriorMass) -> str:
        if mass.log_mass is None or mass.is_improper or log_integral is None:
            return "there is none"
        return f"it is {log_integral - mass.log_mass:.3f}"

    parts = [f"as {role} {number(mass)}" for role, mass in prior.readings.items()]
    return (
        (f"the log evidence depends on the role of the terms in doubt: {', and '.join(parts)}",)
        if parts
        else ()
    )
