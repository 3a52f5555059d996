"""Version 1 of saved evidence results and comparisons.

The keys here are the file format. If an attribute is renamed, its key stays, and `record` is told how to take
and make it.
"""

from collections.abc import Callable
from typing import Any

from stanlite import errors
from stanlite.results.approximations import NormalFit, QuadratureFit
from stanlite.results.comparison import ComparedModel, Comparison
from stanlite.results.curves import Convergence, TemperingCurve
from stanlite.results.evidence import EvidenceResult, Ordinate
from stanlite.results.observations import Observations
from stanlite.results.provenance import Provenance, Term
from stanlite.results.storage.forms import (
    FLAG,
    NUMBER,
    SETTING,
    STAN_VALUE,
    TEXT,
    WHOLE,
    Form,
    array,
    by_name,
    one_of,
    optional,
    record,
    require,
    sequence,
    word,
)

TEXTS, ROLE = sequence(TEXT), word("prior", "likelihood")
_VECTOR, _MATRIX, _MAYBE = array(1), array(2), optional(NUMBER)

TERM = record(Term, file=TEXT, line=WHOLE, code=TEXT, role=ROLE, reason=TEXT, sure=FLAG)
PROVENANCE = record(
    Provenance,
    seed=optional(WHOLE),
    versions=by_name(TEXT),
    settings=by_name(SETTING),
    program_hash=optional(TEXT),
    data_hash=optional(TEXT),
    stan_code=optional(TEXT),
    observed=TEXTS,
    terms=sequence(TERM),
)


def _normal_fit(kind: Callable[..., NormalFit], **more: Form) -> Form:
    def make(draws: dict[str, Any], **fields: Any) -> NormalFit:
        fit = kind(**fields)
        if draws:
            fit.draws = draws
        return fit

    return record(
        make,
        lambda fit: {"draws": fit.draws if len(fit.unconstrained_draws) else {}},
        names=TEXTS,
        mean=_VECTOR,
        covariance=_MATRIX,
        initial_values=_VECTOR,
        first_log_density=NUMBER,
        last_log_density=NUMBER,
        seconds=NUMBER,
        laplace_log_integral=NUMBER,
        importance_log_integral=_MAYBE,
        importance_std_error=_MAYBE,
        pareto_k=_MAYBE,
        unconstrained_draws=_MATRIX,
        draws=by_name(STAN_VALUE),
        **more,
    )


_QUADRATURE = _normal_fit(
    QuadratureFit,
    algorithm=TEXT,
    converged=FLAG,
    iterations=WHOLE,
    order=WHOLE,
    mean_change=NUMBER,
    integral_change=_MAYBE,
    grid_log_integral=_MAYBE,
    mean_history=_MATRIX,
    deviance_history=optional(_VECTOR),
    nodes=array(1, 2),
    weights=array(1, 2),
    masses=array(1, 2),
)
_TEMPERING = record(
    TemperingCurve,
    temperatures=_VECTOR,
    means=_VECTOR,
    variances=_VECTOR,
    log_ratios=_VECTOR,
    monte_carlo_error=NUMBER,
    discretisation_bias=NUMBER,
    particles=WHOLE,
)
_DETAILS = one_of(
    quadrature=(QuadratureFit, _QUADRATURE),
    normal=(NormalFit, _normal_fit(NormalFit)),
    tempering=(TemperingCurve, _TEMPERING),
)
_ORDINATE = record(
    Ordinate,
    name=TEXT,
    value=NUMBER,
    log_density=NUMBER,
    std_error=NUMBER,
    estimator=TEXT,
    draws=WHOLE,
    trace=optional(_VECTOR),
)


def _evidence(**fields: Any) -> EvidenceResult:
    result = EvidenceResult(**fields)
    needs_integral = result.log_evidence is None or result.log_prior_mass is not None
    require(result.log_integral is not None or not needs_integral, "`log_integral` is missing")
    return result


EVIDENCE = record(
    _evidence,
    log_evidence=_MAYBE,
    std_error=_MAYBE,
    log_integral=_MAYBE,
    log_prior_mass=_MAYBE,
    method=TEXT,
    reliable=FLAG,
    warnings=TEXTS,
    notes=TEXTS,
    ordinates=sequence(_ORDINATE),
    details=optional(_DETAILS),
    observations=optional(
        record(Observations, count=WHOLE, digest=TEXT, digest_in_order=TEXT, version=WHOLE)
    ),
    convergence=optional(record(Convergence, unit=TEXT, work=_VECTOR, values=_VECTOR, std_errors=_VECTOR)),
    replicates=sequence(NUMBER),
    provenance=optional(PROVENANCE),
)

_CAUSES: dict[str, type[errors.StanliteError]] = {
    "program": errors.ProgramError,
    "unsupported": errors.UnsupportedError,
    "data": errors.DataError,
    "evaluation": errors.EvaluationError,
    "inference": errors.InferenceError,
    "other": errors.StanliteError,
}
_FAILURE = record(
    lambda cause, **fields: _CAUSES[cause](**fields),
    lambda error: {"cause": next(name for name, kind in _CAUSES.items() if isinstance(error, kind))},
    cause=word(*_CAUSES),
    problem=TEXT,
    location=optional(
        record(errors.Location, filename=TEXT, line=WHOLE, column=WHOLE, text=TEXT, width=WHOLE)
    ),
    hint=optional(TEXT),
)
OUTCOME = one_of(evidence=(EvidenceResult, EVIDENCE), failure=(errors.StanliteError, _FAILURE))
_ROW = record(
    ComparedModel,
    log_evidence=_MAYBE,
    std_error=_MAYBE,
    log_bayes_factor=_MAYBE,
    log_bayes_factor_error=_MAYBE,
    bayes_factor=_MAYBE,
    prior_probability=_MAYBE,
    probability=_MAYBE,
    probability_error=_MAYBE,
    method=optional(TEXT),
    reliable=FLAG,
)


def _comparison(**fields: Any) -> Comparison:
    found = Comparison(**fields)
    require(list(found.models) == list(found.results), "its rows and its results are of different models")
    for row in found.models.values():
        derived = (row.log_bayes_factor, row.bayes_factor, row.prior_probability, row.probability)
        require(row.log_evidence is None or None not in derived, "a row is incomplete")
    return found


COMPARISON = record(
    _comparison,
    models=by_name(_ROW),
    best=optional(TEXT),
    reliable=FLAG,
    warnings=TEXTS,
    notes=TEXTS,
    results=by_name(OUTCOME),
)
RESULTS = {"evidence": (EvidenceResult, EVIDENCE), "comparison": (Comparison, COMPARISON)}
