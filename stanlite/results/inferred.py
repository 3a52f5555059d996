"""What fits and optima share."""

from collections.abc import Mapping
from typing import Any

from stanlite.numerics.columns import scalar_columns
from stanlite.protocols import FloatArray
from stanlite.results.provenance import ModelSource, Provenance
from stanlite.results.tables import Result


class ProgramResult(Result):
    _source: ModelSource  # Set by the model, which inference does not know.

    @property
    def model(self) -> Any:
        """The `Model` that gave this result, with its data."""
        return self._source.model

    @property
    def provenance(self) -> Provenance:
        """The seed, versions, and hashes of the program and the data."""
        return self._source.provenance

    def _by_column(self, variables: Mapping[str, Any]) -> dict[str, FloatArray]:
        return scalar_columns(variables, self._source.tuple_dims if hasattr(self, "_source") else None)
