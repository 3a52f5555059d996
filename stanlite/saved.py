"""`load`, which joins a saved result to the `Model` that it may need."""

from typing import Any

from stanlite.calls import checked_call
from stanlite.output_files import Place
from stanlite.results.loading import load_result
from stanlite.results.model_source import FittedModel, ModelRecord
from stanlite.results.provenance import Provenance


@checked_call
def load(path: Place) -> Any:
    """Open the file at `path`, which a result's `save` wrote in this or any earlier release.

    Returns a result of the class that was saved. Nothing is unpickled, and nothing is compiled until the result
    is asked for something that needs its model.
    """
    return load_result(path, _build_model)


def _build_model(record: ModelRecord, provenance: Provenance) -> FittedModel:
    from stanlite.model import Model  # The compiler is slow to import, and reading draws does not need it.

    return Model._from_record(record, provenance)
