"""Values of the hyperparameters θ at which a model has no density."""

from stanlite.errors import EvaluationError
from stanlite.protocols import FloatArray


class Undefined(EvaluationError):
    """There is no density at this θ. That is harmless where the posterior has no mass."""


def at(theta: FloatArray) -> str:
    """Where something happened, for the end of a message."""
    return f" at θ = ({', '.join(f'{value:.4g}' for value in theta)})" if len(theta) else ""
