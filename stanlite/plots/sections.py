"""The parts of a report that are about one fit, evidence or comparison."""

import os
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

from stanlite.errors import StanliteError
from stanlite.plots import markup
from stanlite.plots.estimates import comparison, convergence
from stanlite.plots.methods import ordinates, quadrature, tempering
from stanlite.plots.model_graph import model_graph
from stanlite.plots.posteriors import intervals, marginals, traces
from stanlite.results.approximations import NormalFit, QuadratureFit
from stanlite.results.base_fits import SampledFit
from stanlite.results.comparison import Comparison
from stanlite.results.curves import TemperingCurve
from stanlite.results.evidence import IMPROPER, EvidenceResult, exponential_text, verdict_on
from stanlite.results.fit import Fit
from stanlite.results.latent_fit import LatentFit
from stanlite.results.nested import NestedFit
from stanlite.results.provenance import Provenance
from stanlite.results.summary_tables import run_caption
from stanlite.results.variational_fit import VariationalFit

_MOST_ROWS = 200
FAULTS = {
    "imprecise": "is imprecise: it is sound, but the standard error is above the tolerance",
    "doubtful": "is doubtful, and not reliable: see the warnings",
    "no evidence": "is not reliable, since a model has no evidence: see the warnings",
}


def subject(result: Any) -> str:
    terms = source.terms if (source := getattr(result, "provenance", None)) else ()
    files = {term.file for term in terms}
    return (
        f" of {os.path.basename(name)}"
        if len(files) == 1 and not (name := files.pop()).startswith("<")
        else ""
    )


def of_fit(fit: Any) -> Iterator[str]:
    evidence = _own_evidence(fit)
    count = len({*fit.warnings, *(evidence.warnings if evidence else ())})
    doubts = f"There {'is a warning' if count == 1 else f'are {count} warnings'} below." if count else ""
    yield markup.verdict(
        f"{_described(fit)} {doubts or 'No diagnostic gives a warning.'}", "doubtful" if count else "reliable"
    )
    table = fit._table_of(fit._draws.variables, _MOST_ROWS) if isinstance(fit, Fit) else fit._table()
    yield replace(table, below=evidence._table() if evidence else None).html()
    if not isinstance(fit, Fit) or fit._draws.views(fit._main_variables):
        yield markup.heading(2, "Plots")
        yield from _posterior_figures(fit)
        if isinstance(fit, SampledFit):
            marks = " Red marks are divergences." * bool(isinstance(fit, Fit) and fit.divergences.any())
            caption = f"Each chain's draws in order. Chains that have mixed look alike.{marks}"
            yield markup.figure(partial(traces, fit), caption)
    if evidence:
        yield from _evidence_figures(evidence)
    yield from of_source(fit.provenance, 2)


def _own_evidence(fit: Any) -> EvidenceResult | None:
    """That which comes with a Gibbs or latent fit."""
    with suppress(StanliteError):
        if isinstance(evidence := getattr(fit, "evidence", None), EvidenceResult):
            return evidence
    return None


def _described(fit: SampledFit | LatentFit | VariationalFit) -> str:
    if isinstance(fit, LatentFit):
        return "Marginals by nested Laplace approximation."
    if isinstance(fit, VariationalFit):
        return "A variational approximation, which tends to understate spread."
    return f"{run_caption(fit.chains, fit._draws.length, None)}."


def _posterior_figures(result: Any) -> Iterator[str]:
    yield markup.figure(partial(intervals, result), "Posterior medians and central intervals.")
    yield markup.figure(
        partial(marginals, result), "Marginal posteriors, with the median and the central 90%."
    )


def comparison_in_words(compared: Comparison) -> str:
    text = "No model has an evidence."
    if compared.best is not None:
        probability = compared[compared.best].probability or 0.0
        share = "above 0.999" if probability > 0.9995 else f"of {probability:.3g}"
        text = f"“{compared.best}” has the greatest evidence, and a posterior probability {share}."
        if compared[compared.best]._prior_cancels:
            text = (
                f"The data favour “{compared.best}”, which has a posterior probability {share}. The improper "
                "priors cancel, so there are Bayes factors although no model has an evidence of its own."
            )
    if compared.reference is not None:
        text = f"{' '.join(_against_reference(compared))} {text}"
    if compared.same_observations:
        text += " That the models score the same observations is the user's word, and was not checked."
    if (verdict := compared.verdict) in FAULTS:
        text += f" The comparison {FAULTS[verdict]}."
    return text


def _against_reference(compared: Comparison) -> Iterator[str]:
    for name, row in compared.models.items():
        if name != compared.reference and row.log_bayes_factor is not None:
            yield odds_in_words(row.log_bayes_factor, f"“{name}”", f"“{compared.reference}”")


def in_prose(log_value: float) -> str:
    """A Bayes factor to three figures, written out up to millions."""
    text = exponential_text(log_value, 3)
    return f"{float(text):,.0f}" if 6 < log_value < 16 else text


def odds_in_words(log_bayes_factor: float, model: str, against: str) -> str:
    """With the favoured one first."""
    model, against = (model, against) if log_bayes_factor >= 0 else (against, model)
    return (
        f"The data are {in_prose(abs(log_bayes_factor))} times as probable under {model} as under {against}."
    )


def comparison_table(compared: Comparison) -> Iterator[str]:
    yield compared._repr_html_()
    against = "the best model" if compared.reference is None else f"“{compared.reference}”"
    caption = f"Log Bayes factors against {against}, and posterior probabilities, with two standard errors."
    yield markup.figure(partial(comparison, compared), caption)


def of_comparison(compared: Comparison) -> Iterator[str]:
    yield markup.verdict(comparison_in_words(compared), compared.verdict)
    yield from comparison_table(compared)
    for name, result in compared.results.items():
        yield markup.heading(2, name)
        if isinstance(result, StanliteError):
            yield markup.verdict("The evidence could not be estimated.", "no evidence") + markup.verbatim(
                str(result)
            )
        else:
            yield from of_evidence(result, 3, compared[name]._prior_cancels)


def of_evidence(result: EvidenceResult, level: int, prior_cancels: bool = False) -> Iterator[str]:
    error = (
        "by an approximation"
        if result.std_error is None
        else f"with a standard error of {result.std_error:.2g}"
    )
    if prior_cancels:
        text = f"The log integral is {result.log_integral:.4f}, {error}. Its improper prior cancels in the comparison."
        result = replace(
            result, warnings=tuple(each for each in result.warnings if not each.startswith(IMPROPER))
        )
    elif result.log_evidence is None:
        text = (
            f"There is no evidence: see the warnings. The log integral is {result.log_integral:.4f}, {error}."
        )
    else:
        text = f"The log evidence is {result.log_evidence:.4f}, {error}."
    if (of_number := verdict_on(result.reliable, result.imprecise)) in FAULTS:
        text += f" It {FAULTS[of_number]}."
    yield markup.verdict(text, of_number if prior_cancels else result.verdict)
    yield result._repr_html_()
    if figures := list(_evidence_figures(result)):
        yield from [markup.heading(level, "Plots"), *figures]
    yield from of_source(result.provenance, level)


def _evidence_figures(result: EvidenceResult) -> Iterator[str]:
    if result.convergence is not None and len(result.convergence.work) > 1:
        caption = "The estimate as the work grew. The dashed line is the result."
        yield markup.figure(partial(convergence, result), caption)
    if result.ordinates:
        caption = (
            "Each unconstrained coordinate with those before it fixed. The dot is its density at the point."
        )
        yield markup.figure(partial(ordinates, result), caption)
    if isinstance(result.details, TemperingCurve):
        caption = "The path to the posterior. The estimate is this curve's integral over temperature."
        yield markup.figure(partial(tempering, result), caption)
    if isinstance(result.details, QuadratureFit):
        yield markup.figure(partial(quadrature, result), "How the grid's centre moved.")
    if isinstance(result.details, NormalFit | NestedFit) and len(result.details.unconstrained_draws):
        yield from _posterior_figures(result)


def of_source(source: Provenance | None, level: int) -> Iterator[str]:
    if source is not None and source.terms:
        yield markup.heading(level, "Prior and likelihood") + model_graph(source) + markup.split(source)
    if source is not None:
        yield markup.heading(level, "Provenance") + markup.record(source)
