"""Prior and posterior predictive draws, from the model block alone."""

from stanlite.workflow.simulation.predictive import predict, simulate

__all__ = ["predict", "simulate"]
