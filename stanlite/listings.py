"""Gives Chib's method a program's likelihood as numbers, so that it need know nothing of syntax."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from stanlite.compiler.density import ProgramDensity
from stanlite.compiler.program import CompiledProgram
from stanlite.data.checks import check_values
from stanlite.errors import EvaluationError
from stanlite.evidence.regressions import Likelihood
from stanlite.protocols import FloatArray
from stanlite.rewrite.regression import list_observations, not_a_regression
from stanlite.rewrite.split import Split


def likelihood_of(split: Split, data: Mapping[str, Any], seed: int) -> Likelihood:
    """`data` is checked already, and `seed` is the model's. A program of another form is refused."""
    listing = list_observations(split)
    compiled = CompiledProgram(listing.program)

    def with_room_for(count: int) -> ProgramDensity:
        return ProgramDensity(compiled, {**data, listing.capacity: count}, check_values, seed)

    def run(density: ProgramDensity, points: FloatArray) -> dict[str, Any]:
        try:
            return density.variables(points, derived=True)
        except EvaluationError as error:
            raise not_a_regression(
                f"the program fails where a regression would not: {error.problem}"
            ) from None

    counting = with_room_for(0)
    count = int(run(counting, np.zeros((1, counting.dim)))[listing.count][0])
    density = with_room_for(count)
    return Likelihood(listing.is_probit, lambda points: run(density, points)[listing.table], not_a_regression)
