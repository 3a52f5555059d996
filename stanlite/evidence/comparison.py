"""Bayes factors and posterior model probabilities from evidences, whose errors are independent."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from stanlite.errors import StanliteError
from stanlite.results.comparison import (
    ComparedModel,
    Comparison,
    combined_error,
    comparison_warnings,
    has_evidence,
    unlike_observations,
)
from stanlite.results.evidence import EvidenceResult


def compare_results(
    results: Mapping[str, EvidenceResult | StanliteError], prior_odds: Mapping[str, float]
) -> Comparison:
    """Probabilities are among the models that have an evidence."""
    known = {name: found for name, found in results.items() if isinstance(found, EvidenceResult)}
    logs = {name: found.log_evidence for name, found in known.items() if has_evidence(found)}
    rows = {name: ComparedModel(method=known[name].method if name in known else None) for name in results}
    best = None
    if logs:
        values, errors = np.array(list(logs.values()), float), [known[name].std_error for name in logs]
        log_odds = np.log([prior_odds[name] for name in logs])
        priors, probabilities = _normalised(log_odds), _normalised(log_odds + values)
        top = int(values.argmax())
        best = list(logs)[top]
        for i, name in enumerate(logs):
            slopes = -probabilities[i] * probabilities
            slopes[i] = probabilities[i] * np.delete(probabilities, i).sum()  # 1 - p would round to zero.
            rows[name] = ComparedModel(
                log_evidence=float(values[i]),
                std_error=errors[i],
                log_bayes_factor=float(values[i] - values[top]),
                log_bayes_factor_error=0.0
                if i == top
                else combined_error([errors[i], errors[top]], [1.0, 1.0]),
                bayes_factor=math.exp(values[i] - values[top]),
                prior_probability=float(priors[i]),
                probability=float(probabilities[i]),
                probability_error=combined_error(errors, slopes.tolist()),
                method=known[name].method,
                reliable=known[name].reliable,
            )
    reliable = all(row.reliable for row in rows.values()) and not unlike_observations(results, "digest")
    notes = [
        f"`{name}` is an approximation, whose error is unknown"
        for name in logs
        if rows[name].std_error is None
    ]
    if not unlike_observations(results, "digest") and unlike_observations(results, "digest_in_order"):
        notes.append("the models were given the same values in different orders: they must be the same cases")
    if unknown := [f"`{name}`" for name in logs if known[name].observations is None]:
        notes.append(
            f"the observations of {', '.join(unknown)} are unknown: they must be those of the others"
        )
    return Comparison(rows, best, reliable, comparison_warnings(results), tuple(notes), dict(results))


def _normalised(logs: Any) -> Any:
    weights = np.exp(logs - logs.max())
    return weights / weights.sum()
