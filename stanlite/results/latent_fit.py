"""The result of `stanlite.latent.fit`."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from stanlite.errors import UsageError
from stanlite.numerics import options
from stanlite.numerics.scales import SCALES
from stanlite.protocols import FloatArray
from stanlite.results.evidence import EvidenceResult
from stanlite.results.frames import Labels
from stanlite.results.latent_draws import JointDraws
from stanlite.results.marginal import PERCENTILES, Marginal, summary_columns
from stanlite.results.marginals import Marginals
from stanlite.results.predictive import inference_data
from stanlite.results.provenance import Provenance
from stanlite.results.summary_tables import table_of_frame
from stanlite.results.tables import Result, Table
from stanlite.results.waic import Waic


@dataclass(frozen=True, eq=False, repr=False)
class LatentFit(Result):
    """Marginals of each unconstrained hyperparameter, of each term's x and of the linear predictor.

    `mode` is the hyperparameters' joint mode.
    """

    evidence: EvidenceResult
    hyperparameters: dict[str, Marginal]
    latent: dict[str, Marginals]
    predictor: Marginals
    mode: dict[str, float]
    _fixed: tuple[str, ...] = field(repr=False)
    _joint: JointDraws | None = field(default=None, repr=False)

    @property
    def warnings(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(self.evidence.warnings + (self._joint.warnings if self._joint else ())))

    @property
    def draws(self) -> dict[str, FloatArray]:
        """Joint draws of each hyperparameter, each term's x and the `predictor`, along the first axis."""
        return dict(self._drawn().variables)

    def log_likelihood(self) -> FloatArray:
        """(draws, observed responses), with constants."""
        return self._drawn().log_likelihood()

    def waic(self) -> Waic:
        """WAIC with its standard error, lppd and both forms of pWAIC."""
        return self._drawn().waic()

    def loo(self) -> Any:
        """ArviZ's `ELPDData` for Pareto-smoothed leave-one-out cross-validation, with each point's."""
        return self._drawn().loo()

    def to_arviz(self, *, log_likelihood: bool | None = None) -> Any:
        """ArviZ data of the joint draws, as one chain, with the labels of fixed effects."""
        joint = self._drawn()
        labels = {name: Labels(each._labels) for name, each in self.latent.items() if each._labels}
        return inference_data(
            {name: values.copy() for name, values in joint.variables.items()},
            1,
            labels,
            **joint._predictive_groups(log_likelihood),
        )

    def _drawn(self) -> JointDraws:
        if self._joint is None:
            raise UsageError(
                "this fit has no joint draws", hint="fit again with `latent.fit(..., draws=4000)`"
            )
        return self._joint

    @property
    def provenance(self) -> Provenance | None:
        return self.evidence.provenance

    def natural(self) -> dict[str, Marginal]:
        """The hyperparameters as precisions, correlations, shares and sizes. Any others are left as they are."""
        scales, found = {scale.label: (name, scale) for name, scale in SCALES.items()}, {}
        for name, marginal in self.hyperparameters.items():
            owner, _, label = name.rpartition(".")
            if label in scales:
                name, marginal = f"{owner}.{scales[label][0]}", marginal.transform(scales[label][1].natural)
            found[name] = marginal
        return found

    def summary(self, percentiles: Sequence[float] = PERCENTILES, *, natural: bool = False) -> Any:
        """A pandas data frame of the fixed effects and the hyperparameters."""
        import pandas

        rows = {}
        for name in self._fixed:
            for label, row in (table := self.latent[name].summary(percentiles)).iterrows():
                element = ", ".join(map(str, label)) if isinstance(label, tuple) else label
                rows[name if len(table) == 1 and label == 0 else f"{name}[{element}]"] = row
        marginals = self.natural() if options.flag("natural", natural) else self.hyperparameters
        rows |= {name: marginal.summary(percentiles) for name, marginal in marginals.items()}
        return pandas.DataFrame(list(rows.values()), list(rows), summary_columns(percentiles)[0])

    def __repr__(self) -> str:
        return str(self)

    def _table(self) -> Table:
        sizes = ", ".join(
            f"{name} ({' x '.join(map(str, each.mean.shape))})" for name, each in self.latent.items()
        )
        caption = f"Latent Gaussian model of {len(self.predictor)} responses: {sizes}"
        of_draws = self.warnings[len(set(self.evidence.warnings)) :]
        return replace(
            table_of_frame(self.summary(), caption), warnings=of_draws, below=self.evidence._table()
        )
