"""Gives Chib's method a program's likelihood as numbers, so that it need know nothing of syntax."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from stanlite.compiler.density import ProgramDensity
from stanlite.compiler.program import CompiledProgram
from stanlite.data.checks import check_values
from stanlite.errors import EvaluationError
from stanlite.evidence.methods.chib.regressions import Likelihood
from stanlite.protocols import FloatArray
from stanlite.rewrite.regression import list_observations, not_a_regression
from stanlite.rewrite.split import Split


def likelihood_of(split: Split, data: Mapping[str, Any], seed: int) -> Likelihood:
    """`data` is checked already, and `seed` is the model's. A program of another form is refused."""
    listing = list_observations(split)
    compiled = CompiledProgram(listing.program)

    def with_room_for(count: int) -> ProgramDensity:
        return ProgramDensity(compiled, {**data, listing.capacity: count}, check_values, seed)

    counting = with_room_for(0)
    count = int(_variable(counting, listing.count, np.zeros((1, counting.dim)))[0])
    table = partial(_variable, with_room_for(count), listing.table)
    return Likelihood(listing.is_probit, table, not_a_regression)


def _variable(density: ProgramDensity, name: str, points: FloatArray) -> Any:
    try:
        return density.variables(points, derived=True)[name]
    except EvaluationError as error:
        raise not_a_regression(f"the program fails where a regression would not: {error.problem}") from None
