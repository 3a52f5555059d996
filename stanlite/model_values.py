"""A model's calls on the parameters' values by name: for one set of values, or for a batch."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

from stanlite.compiler.callers import in_batch
from stanlite.compiler.constrained import ValueCall
from stanlite.compiler.density import ProgramDensity
from stanlite.compiler.marshal import leaves_of
from stanlite.data.batches import batch_declarations, batch_length, row_of
from stanlite.data.readers import read_data
from stanlite.errors import DataError, EvaluationError
from stanlite.protocols import FloatArray


def at_values(density: ProgramDensity, call: ValueCall, values: Mapping[str, Any]) -> FloatArray:
    """The result of `call`, with a leading axis if the values are a batch."""
    found: FloatArray | None = call.plain(values) if type(values) is dict else None
    if found is not None:
        return found
    raw, declarations = read_data(values), density.constrained.declarations
    shapes = [parameter.shape for parameter in density.parameters]
    count = batch_length(declarations, shapes, raw)
    if count is None:
        return call.checked(density.check(declarations, raw))
    if count in (1, 2):  # A list of one number can be a number, and a pair a complex number.
        with suppress(DataError):
            return call.checked(density.check(declarations, raw))
    batch = density.check(batch_declarations(declarations, count), raw)
    leaves = [leaf for stmt in declarations for leaf in leaves_of(batch[stmt.name], stmt.declared.unsized)]
    results, failed = call.each(leaves, screens=True)
    for index in failed:
        try:
            row = {name: row_of(value, index) for name, value in batch.items()}
            results[index] = call.checked(density.check(declarations, row))
        except (DataError, EvaluationError) as error:
            raise error.at(in_batch(index)) from None
    return results
