"""`calibrate`: whether posteriors and Bayes factors are right, on data simulated from the models themselves."""

from collections.abc import Mapping
from typing import Any

from stanlite.calls import checked_call
from stanlite.errors import UsageError
from stanlite.model import Model
from stanlite.numerics import options
from stanlite.workflow.calibration.bayes_factors import calibrate_bayes_factors
from stanlite.workflow.calibration.posterior import calibrate_posterior

_MOST_REPLICATES = 100_000


@checked_call
def calibrate(
    models: Model | Mapping[str, Model],
    replicates: int = 1000,
    seed: int | None = 1,
    *,
    simulator: Any = None,
    threshold: float | None = None,
    level: float = 0.01,
    executor: Any = None,
    show_progress: bool | None = None,
    **settings: Any,
) -> Any:
    """Simulation-based calibration, on so many `replicates` of the data, each simulated from the prior.

    If `models` is one model, each replicate is sampled, and the result is a `PosteriorCalibration`. If it maps names
    to two or more, each replicate comes from one of them at random, and has its evidence under all. The result is
    then a `BayesFactorCalibration`, which also says how often a Bayes factor would be above `threshold` (10).

    A right model fails with a probability of at most `level`. `simulator` stands in for the model as the source of
    the replicates: another model, or a function that takes a NumPy generator and returns the parameters and the
    outcomes by name. With several models it maps some of their names to these.

    One `seed` gives one result on any `executor`. `show_progress` turns the progress bar on or off. The `settings` are
    those of `sample` or, with several models, of `evidence`.
    """
    count, seed = (
        options.whole_number("replicates", replicates, 2, _MOST_REPLICATES),
        options.seed_or_random(seed),
    )
    level = options.positive_number("level", level, 1)
    if isinstance(models, Model):
        if threshold is not None:
            raise UsageError(
                "`threshold` is for Bayes factors", hint='pass two models, as {"null": a, "effect": b}'
            )
        _require_simulator(simulator)
        return calibrate_posterior(models, simulator, count, seed, level, executor, show_progress, settings)
    is_named = isinstance(models, Mapping) and all(
        isinstance(k, str) and isinstance(m, Model) for k, m in models.items()
    )
    if not is_named or len(models) < 2:
        raise UsageError(
            "`calibrate` takes a Model, or two or more by name", hint='pass {"null": a, "effect": b}'
        )
    if (threshold := options.positive_number("threshold", 10.0 if threshold is None else threshold)) < 1:
        raise UsageError(f"`threshold` must be at least 1, not {threshold:g}")
    if not isinstance(simulators := {} if simulator is None else simulator, Mapping):
        raise UsageError("with several models, `simulator` maps their names to what simulates for each")
    for name, each in simulators.items():
        options.one_of("simulator", name, list(models))
        _require_simulator(each)
    if "draws" in settings:
        raise UsageError("`draws` belong to one data set, and so cannot serve the replicates")
    return calibrate_bayes_factors(
        models, simulators, count, seed, level, threshold, executor, show_progress, settings
    )


def _require_simulator(simulator: object) -> None:
    if not (simulator is None or isinstance(simulator, Model) or callable(simulator)):
        raise UsageError(f"`simulator` must be a Model or a function, not {type(simulator).__name__}")
