"""The methods of a `Model` that take it from one program to a finished analysis."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, cast

from stanlite.calls import checked_call

if TYPE_CHECKING:
    from stanlite.model import Model


class Workflow:
    """Only `Model` inherits from this. Each method imports its own module, so that a start stays quick."""

    @property
    def _model(self) -> Model:
        return cast("Model", self)

    @checked_call
    def simulate(self, draws: int = 1000, seed: int | None = None, **settings: Any) -> Any:
        """Parameters from the prior, and the observed data given them, as `{name: array}`."""
        from stanlite.workflow.simulation import simulate

        return simulate(self._model, draws, seed, **settings)

    def _predict(self, fit: Any, data: object, seed: int | None, **settings: Any) -> Any:
        from stanlite.workflow.simulation import predict

        return predict(self._model, fit, data, seed, **settings)
