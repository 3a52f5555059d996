"""Tests, sensitivities, inclusion and averages from their stored fields, with the checks that these agree."""

from collections.abc import Sized
from typing import Any

import numpy as np

from stanlite.numerics.columns import has_rows
from stanlite.results.average import Average
from stanlite.results.hypothesis import HypothesisTest, HypothesisTests
from stanlite.results.inclusion import Inclusion
from stanlite.results.model_source import SavedModel
from stanlite.results.sensitivity import PowerScaling, Sensitivity
from stanlite.results.storage.archive import Builders
from stanlite.results.storage.codecs import require


def _require_one_length(*columns: Sized | None) -> None:
    lengths = {len(each) for each in columns if each is not None}
    require(len(lengths) == 1 and 0 not in lengths, "its arrays are empty, or differ in length")


def _test(**fields: Any) -> HypothesisTest:
    require(not (fields["log_prior_probability"] or 0.0) > 0, "its prior probability is above 1")
    return HypothesisTest(**fields)


def _tests(tests: tuple[HypothesisTest, ...]) -> HypothesisTests:
    _require_one_length(tests)
    return HypothesisTests(tests)


def _sensitivity(**fields: Any) -> Sensitivity:
    names = ("values", "log_evidence", "log_bayes_factor", "std_error", "methods", "verdicts")
    _require_one_length(*(fields[name] for name in names))
    require(
        (fields["hypothesis"] is None) == (fields["log_bayes_factor"] is None),
        "its Bayes factors are missing",
    )
    return Sensitivity(**fields)


def _power_scaling(**fields: Any) -> PowerScaling:
    found = PowerScaling(**fields)
    _require_one_length(found.names, found.prior, found.likelihood, *found.priors.values())
    require(found.priors.keys() >= set(found.together), "a prior has no column")
    return found


def _inclusion(origin: SavedModel, subsets: Any, **fields: Any) -> Inclusion:
    found = Inclusion(subsets=subsets > 0, **fields)
    _require_one_length(
        found.names, found.prior_probability, found.log_bayes_factor, found.std_error, subsets.T
    )
    _require_one_length(subsets, found.subset_probability, found.subset_log_evidence)
    require(
        (found.subset_probability >= 0).all() and found.subset_probability.sum() > 0,
        "its subsets have no mass",
    )
    found._attach(origin)
    return found


def _average(variables: dict[str, Any], source: Any, **fields: Any) -> Average:
    require(
        variables and len(source) and has_rows(tuple(variables.values()), len(source)),
        "a variable lacks draws",
    )
    require(variables.keys() >= set(fields["parameters"]), "a parameter has no draws")
    require(np.isin(source, range(len(fields["models"]))).all(), "a draw has no model")
    return Average(variables, source=source, **fields)


BUILDERS: Builders = {
    "hypothesis": _test,
    "hypotheses": _tests,
    "sensitivity": _sensitivity,
    "power_scaling": _power_scaling,
    "inclusion": _inclusion,
    "average": _average,
}
