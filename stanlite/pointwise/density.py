"""The density behind a model, which can also give its likelihood by observation."""

from collections.abc import Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any

from stanlite.compiler.density import Checker, ProgramDensity
from stanlite.compiler.program import CompiledProgram
from stanlite.rewrite.split import Split

if TYPE_CHECKING:
    from stanlite.results.predictive import Likelihood


class ModelDensity(ProgramDensity):
    def __init__(
        self, split: Split, compiled: CompiledProgram, data: Mapping[str, Any], check: Checker, seed: int
    ) -> None:
        super().__init__(compiled, data, check, seed)
        self._split = split

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_split": self._split}

    @cached_property
    def likelihood(self) -> "Likelihood":
        from stanlite.pointwise.likelihood import ProgramLikelihood

        return ProgramLikelihood(self._split, self)
