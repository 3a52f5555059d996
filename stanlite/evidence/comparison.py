"""Bayes factors and posterior model probabilities from evidences, whose errors are independent."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from stanlite.errors import StanliteError
from stanlite.results.comparison import (
    ComparedModel,
    Comparison,
    combined_error,
    comparison_warnings,
    evidences_in,
    model_verdict,
)
from stanlite.results.evidence import CONDITIONED, EvidenceResult, exponential
from stanlite.results.soundness import comparable_logs, differences, observation_notes
from stanlite.syntax.spans import listed


def compare_results(
    results: Mapping[str, EvidenceResult | StanliteError],
    prior_odds: Mapping[str, float],
    same_observations: bool = False,
    reference: str | None = None,
) -> Comparison:
    """Probabilities are among the models that have an evidence."""
    known = evidences_in(results)
    logs = comparable_logs(known)
    rows = {
        name: ComparedModel(
            method=known[name].method if name in known else None,
            verdict=model_verdict(result, has_bayes_factor=False),
        )
        for name, result in results.items()
    }
    best = None
    if logs:
        values, errors = np.array(list(logs.values()), float), [known[name].std_error for name in logs]
        log_odds = np.log([prior_odds[name] for name in logs])
        priors, probabilities = _normalised(log_odds), _normalised(log_odds + values)
        best = list(logs)[values.argmax()]
        top = list(logs).index(reference if reference in logs else best)
        for i, name in enumerate(logs):
            slopes = -probabilities[i] * probabilities
            slopes[i] = probabilities[i] * np.delete(probabilities, i).sum()  # 1 - p would round to zero.
            rows[name] = ComparedModel(
                log_evidence=known[name].log_evidence,
                std_error=errors[i],
                log_bayes_factor=float(values[i] - values[top]),
                log_bayes_factor_error=0.0
                if i == top
                else combined_error([errors[i], errors[top]], [1.0, 1.0]),
                bayes_factor=exponential(values[i] - values[top]),
                prior_probability=float(priors[i]),
                probability=float(probabilities[i]),
                probability_error=combined_error(errors, slopes.tolist()),
                method=known[name].method,
                reliable=known[name].reliable,
                verdict=model_verdict(known[name], has_bayes_factor=True),
            )
    reliable = all(row.reliable for row in rows.values()) and (same_observations or not differences(known))
    notes = [
        f"`{name}` is an approximation, whose error is unknown"
        for name in logs
        if rows[name].std_error is None
    ]
    if same_observations:
        notes.append(
            "that the models score the same observations is the user's word, by `same_observations=True`"
        )
    else:
        notes += observation_notes({name: known[name] for name in logs})
    if shared := [known[name].improper_prior for name in logs if known[name].improper_prior][:1]:
        names = listed({factor.name for prior in shared if prior for factor in prior.factors})
        notes.append(f"the improper prior of {names} is the same in every model, and cancels")
    notes += [
        f"in `{name}`, {note}" for name in logs for note in known[name].notes if note.startswith(CONDITIONED)
    ]
    warnings, reference = (
        comparison_warnings(results, same_observations),
        reference if reference in logs else None,
    )
    return Comparison(
        rows, best, reliable, warnings, tuple(notes), dict(results), same_observations, reference
    )


def _normalised(logs: Any) -> Any:
    weights = np.exp(logs - logs.max())
    return weights / weights.sum()
