"""The estimators, by name."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from importlib import import_module

from stanlite.evidence.plan import COMMON_OPTIONS
from stanlite.numerics import options
from stanlite.results.evidence import Estimate

_TEMPERING = ("path", "rho", "temperatures", "control_variates", "polyorder", "stein_order")


@dataclass(frozen=True, slots=True)
class Method:
    """`run(density, plan, **options)` gives an `Estimate`. It is imported when it is first used.

    One that `takes_draws` is also given the keyword `given`, if the user has draws already.
    """

    place: str  # The module under `stanlite.evidence`, a dot, and the function.
    options: tuple[str, ...] = COMMON_OPTIONS  # All that it honours; the common ones reach it in the plan.
    takes_draws: bool = False
    divides: bool = False  # Whether its main work is tasks for `plan.workers`.
    is_random: bool = False  # Whether its error is mostly chance, which repeats reduce.
    needs_sampler: bool = True  # If not, it loads the sampler only when it turns to chains.

    @property
    def run(self) -> Callable[..., Estimate]:
        module, _, name = self.place.rpartition(".")
        function: Callable[..., Estimate] = getattr(import_module(f"stanlite.evidence.{module}"), name)
        return function


# These sample only to search for other modes, so the number of draws is not theirs to set.
_NORMAL_FIT = (*(name for name in COMMON_OPTIONS if name != "iter_sampling"), "resample", "samples")
_GRID = ("algorithm", "order", "max_order", "max_nodes", "iter", "mean_tolerance", "covariance")

_sampling = partial(Method, divides=True, is_random=True)
METHODS = {
    "auto": _sampling("auto.auto", takes_draws=True, needs_sampler=False),
    "importance": _sampling("methods.importance.importance", takes_draws=True),
    "bridge": _sampling("methods.bridge.estimator.bridge", takes_draws=True),
    "chib": Method(
        "methods.chib.estimator.chib",
        ("iter_warmup", "iter_sampling", "show_progress"),
        is_random=True,
    ),
    "ikde": _sampling(
        "methods.ikde.estimator.ikde",
        (*COMMON_OPTIONS, "point", "estimator", "keep_traces"),
        takes_draws=True,
    ),
    "inla": _sampling(
        "methods.inla.estimator.inla", ("inits", "show_progress", "latent"), needs_sampler=False
    ),
    "laplace": Method("methods.laplace.estimator.laplace", (*_NORMAL_FIT, "importance")),
    "nested": _sampling("methods.nested.nested", (*COMMON_OPTIONS, "live_points")),
    "quadrature": Method("methods.quadrature.estimator.quadrature", (*_NORMAL_FIT, *_GRID)),
    "smc": _sampling("methods.tempering.estimators.smc", (*COMMON_OPTIONS, *_TEMPERING)),
    "ti": _sampling("methods.tempering.estimators.ti", (*COMMON_OPTIONS, *_TEMPERING, "order")),
}


def method_named(name: object) -> Method:
    return METHODS[options.one_of("method", name, METHODS)]
