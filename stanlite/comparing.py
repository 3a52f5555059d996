"""`compare`: models side by side."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from stanlite.calls import checked_call
from stanlite.data.labels import axes_of, label, require_distinct
from stanlite.errors import StanliteError, UsageError
from stanlite.evidence.comparison import compare_results
from stanlite.evidence.cutoff import INTERRUPTED
from stanlite.inference.workers import Workers
from stanlite.mixed.model import MixedModel
from stanlite.model import Model
from stanlite.numerics import options
from stanlite.progress import Activity
from stanlite.results.comparison import Comparison
from stanlite.results.evidence import EvidenceResult, Transient
from stanlite.results.fit import Fit


@checked_call
def compare(
    models: Mapping[str, EvidenceResult | Model | MixedModel | Fit],
    prior_odds: Mapping[str, float] | Sequence[float] | None = None,
    *,
    reference: str | None = None,
    same_observations: bool = False,
    executor: Any = None,
    **settings: Any,
) -> Comparison:
    """Log evidences, Bayes factors and posterior model probabilities, as a `Comparison`.

    `models` maps two or more names to models, fits or evidence results. `prior_odds` has a positive weight for
    each, in order or by name; they are equal by default. The evidence of each `Model` is estimated with
    `settings`, on the `executor` if there is one. That of a fit comes from its draws. The Bayes factors are against the
    model that `reference` names, such as a null, or else against the best.

    The comparison is reliable only if the models score the same outcomes in the same way. `same_observations=True`
    is your word that they do, where that cannot be shown. Improper priors cancel if all the models share them.
    """
    if not isinstance(models, Mapping) or len(models) < 2 or not all(isinstance(n, str) for n in models):
        raise UsageError("`compare` takes two or more models by name", hint='pass {"small": a, "large": b}')
    if reference is not None:
        options.one_of("reference", reference, list(models))
    given = dict(models)
    # A Gibbs or latent fit comes with its evidence.
    models = {
        name: own if isinstance(own := getattr(entry, "evidence", None), EvidenceResult) else entry
        for name, entry in models.items()
    }
    for name, entry in models.items():
        if not isinstance(entry, EvidenceResult | Model | MixedModel | Fit):
            raise UsageError(
                f"`{name}` must be a Model, a fit or the result of `evidence`, not {type(entry).__name__}"
            )
    same_observations = options.flag("same_observations", same_observations)
    odds = _odds_by_name(prior_odds, list(models))
    pending = {name: model for name, model in models.items() if not isinstance(model, EvidenceResult)}
    if not pending and (unused := [*settings, *["executor"] * (executor is not None)]):
        raise UsageError(f"`{unused[0]}` would have no effect, since every evidence is given")
    if "draws" in settings:
        raise UsageError("`draws` belong to one model", hint="compare results of `model.evidence(draws=...)`")
    if executor is None:
        found = {}
        for place, (name, model) in enumerate(pending.items(), 1):
            with Activity(f"{name} ({place} of {len(pending)})", settings.get("show_progress")):
                found[name] = result = _evidence(model, settings)
            if isinstance(result, EvidenceResult) and INTERRUPTED in result.warnings and place < len(pending):
                raise KeyboardInterrupt  # The user does not want to wait for the other models.
    else:
        found = _on_executor(executor, pending, settings)
    results = {
        name: entry if isinstance(entry, EvidenceResult) else found[name] for name, entry in models.items()
    }
    for name, result in results.items():
        if isinstance(result, EvidenceResult) and result is not given[name]:
            results[name] = replace(result, _origin=Transient(given[name]))
    return compare_results(results, odds, same_observations, reference)


def _on_executor(
    executor: object, models: dict[str, Model | MixedModel | Fit], settings: dict[str, Any]
) -> dict[str, EvidenceResult | StanliteError]:
    """Each model is one task."""
    names, quiet = list(models), settings | {"show_progress": False}
    with Activity("comparing", settings.get("show_progress")) as shown, Workers(executor) as workers:
        found = workers.map(
            partial(_evidence, settings=quiet),
            models.values(),
            lambda index, _: shown.say(f"{names[index]}: done"),
            items_are_constant=True,
        )
    return dict(zip(names, found, strict=True))


def _evidence(model: Model | MixedModel | Fit, settings: dict[str, Any]) -> EvidenceResult | StanliteError:
    """One model's failure does not waste the work on the others."""
    try:
        return model.evidence(**settings)
    except UsageError:
        raise
    except StanliteError as failure:
        return failure


def _odds_by_name(odds: object, names: list[str]) -> dict[str, float]:
    if odds is None:
        return dict.fromkeys(names, 1.0)
    for axis in axes_of("prior_odds", odds) if getattr(odds, "ndim", 0) == 1 else ():
        if axis.index and not axis.index.is_made_up:
            require_distinct(labels := list(map(label, axis.index.values)), "`prior_odds`")
            odds = dict(zip(labels, np.asarray(odds).tolist(), strict=True))
    if hasattr(odds, "__array__"):
        odds = np.asarray(odds).tolist()
    if isinstance(odds, list | tuple) and len(odds) == len(names):
        odds = dict(zip(names, odds, strict=True))
    if not isinstance(odds, Mapping) or set(odds) != set(names):
        raise UsageError(f"`prior_odds` must have one weight for each of {', '.join(names)}")
    return {name: options.positive_number("prior_odds", odds[name]) for name in names}
