"""Version 1 of a saved latent Gaussian fit. As in `evidence_forms`, the keys are the file format."""

from typing import Any

from stanlite.errors import DataError
from stanlite.results.latent_draws import JointDraws
from stanlite.results.latent_fit import LatentFit
from stanlite.results.marginal import Marginal
from stanlite.results.marginals import Marginals
from stanlite.results.storage.archive import Damaged
from stanlite.results.storage.evidence_forms import EVIDENCE, TEXTS
from stanlite.results.storage.forms import NUMBER, array, by_name, optional, record, require

_PARTS = array(2, 3, 4)  # A term's replicates, groups and elements, and then the mixture's parts.


def _marginal(x: Any, density: Any) -> Marginal:
    try:
        return Marginal(x, density)
    except DataError as error:
        raise Damaged(error.problem) from None


def _marginals(weights: Any, means: Any, variances: Any, labels: tuple[str, ...] | None) -> Marginals:
    require(means.shape == variances.shape and means.shape[-1] == len(weights), "its arrays differ in shape")
    require(not labels or len(labels) == means.shape[-2], "it has the wrong number of labels")
    return Marginals(weights, means, variances, None if labels is None else list(labels))


_MARGINALS = record(
    _marginals,
    lambda each: {name: getattr(each, f"_{name}") for name in ("weights", "means", "variances", "labels")},
    weights=array(1),
    means=_PARTS,
    variances=_PARTS,
    labels=optional(TEXTS),
)


_DRAWS = record(
    lambda log_likelihood, **fields: JointDraws(table=log_likelihood, **fields),
    lambda draws: {"log_likelihood": draws.table},
    variables=by_name(array(1, 2, 3, 4)),
    y=array(1),
    log_likelihood=array(2),
    warnings=TEXTS,
)


def _fit(fixed: tuple[str, ...], draws: JointDraws | None, **fields: Any) -> LatentFit:
    require(fields["latent"].keys() >= set(fixed), "a fixed effect has no marginals")
    if draws:
        count, marginals = len(draws.table), fields["latent"] | {"predictor": fields["predictor"]}
        shapes = dict.fromkeys(fields["hyperparameters"], (count,))
        shapes |= {name: (count, *each.mean.shape) for name, each in marginals.items()}
        is_whole = shapes == {name: values.shape for name, values in draws.variables.items()}
        require(is_whole and draws.table.shape[1] == len(draws.y), "its draws have the wrong shapes")
    return LatentFit(**fields, _fixed=fixed, _joint=draws)


_FIT = record(
    _fit,
    lambda fit: {"fixed": fit._fixed, "draws": fit._joint},
    evidence=EVIDENCE,
    hyperparameters=by_name(record(_marginal, x=array(1), density=array(1))),
    latent=by_name(_MARGINALS),
    predictor=_MARGINALS,
    mode=by_name(NUMBER),
    fixed=TEXTS,
    draws=optional(_DRAWS),
)

RESULTS = {"latent": (LatentFit, _FIT)}
