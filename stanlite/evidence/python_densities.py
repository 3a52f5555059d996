"""`quadrature` and `laplace` for a log density that is a function in Python."""

import pickle
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from stanlite.calls import checked_call
from stanlite.data.labels import axes_of, named_axis, require_same_order
from stanlite.errors import UsageError
from stanlite.evidence.methods import METHODS
from stanlite.evidence.methods.laplace.estimator import approximate
from stanlite.evidence.methods.laplace.integrands import Start
from stanlite.evidence.methods.quadrature.estimator import integrate
from stanlite.evidence.normalisation import evidence_from
from stanlite.evidence.plan import COMMON_OPTIONS, Plan, make_plan
from stanlite.numerics import options
from stanlite.numerics.arrays import as_reals
from stanlite.numerics.normal_approximation import normal_at_mode
from stanlite.numerics.optimiser.objective import Objective
from stanlite.numerics.optimiser.single import maximise
from stanlite.progress import shown_as
from stanlite.protocols import FloatArray
from stanlite.results.evidence import Estimate, EvidenceResult, PriorMass
from stanlite.results.predictive import Likelihood
from stanlite.results.provenance import Provenance, plain_settings

Function = Callable[[FloatArray], Any]

_FUNCTION_OPTIONS = ("lower", "upper", "names", "vectorized", "monitor", "log_likelihood", "executor")
_PLAN_DEFAULTS = {"tolerance": 0.003, "seed": 1, "max_seconds": None, "show_progress": None}
_SEARCH_RADII = (4.0, 12.0, 40.0)  # In standard deviations.
_SEARCHES = 18
_TASKS = 32


@shown_as("quadrature")
@checked_call
def quadrature(log_density: Function, inits: ArrayLike, **settings: Any) -> EvidenceResult:
    """The log integral of exp(`log_density`), a function of a vector, by iterative Gauss-Hermite quadrature.

    It is the log evidence if the function keeps the constants of the likelihood and of proper priors. `lower`
    and `upper` bound the elements, and `names` label them. A `vectorized` function takes a row for each point.
    `monitor` maps a point to named quantities, `log_likelihood` gives the deviance, and an `executor` shares
    out the nodes. The other settings are those of `evidence(method="quadrature")`.

    The search for the mode starts at the vector `inits`. All the options above are keywords in `settings`.
    Returns an `EvidenceResult`, whose `details` have the grid and the moments.
    """
    return _run("quadrature", integrate, log_density, inits, settings)


@shown_as("Laplace's method")
@checked_call
def laplace(log_density: Function, inits: ArrayLike, **settings: Any) -> EvidenceResult:
    """The log integral of exp(`log_density`), a function of a vector, by Laplace's method.

    The search for the mode starts at the vector `inits`. The `settings` are those with which `quadrature`
    describes the function, and those of `evidence(method="laplace")`. Returns an `EvidenceResult`, whose
    `details` have the mode and the covariance.
    """
    return _run("laplace", approximate, log_density, inits, settings)


def _run(
    method: str,
    estimator: Callable[..., Estimate],
    function: Function,
    inits: ArrayLike,
    settings: dict[str, Any],
) -> EvidenceResult:
    own = [name for name in METHODS[method].options if name not in COMMON_OPTIONS]
    options.refuse_unknown(settings, [*own, *_FUNCTION_OPTIONS, *_PLAN_DEFAULTS], f"`{method}`")
    seed = settings["seed"] = options.seed_or_random(settings.get("seed", 1))
    source = Provenance(seed, settings=plain_settings(settings))
    plan = make_plan(threads=1, **{name: settings.pop(name, value) for name, value in _PLAN_DEFAULTS.items()})
    about = {name: settings.pop(name) for name in _FUNCTION_OPTIONS if name in settings}
    with np.errstate(all="ignore"):
        found = estimator(_FunctionIntegrand(function, inits, plan, **about), plan, **settings)
    return replace(evidence_from(found, PriorMass(0.0), method, plan.tolerance), provenance=source)


class _FunctionIntegrand:
    """Bounds are removed by Stan's transforms, with their Jacobian."""

    find_likelihood: Callable[[], Likelihood] | None = None

    def __init__(
        self,
        function: Function,
        inits: ArrayLike,
        plan: Plan,
        *,
        lower: ArrayLike = -np.inf,
        upper: ArrayLike = np.inf,
        names: Sequence[str] | None = None,
        vectorized: bool = False,
        monitor: Function | None = None,
        log_likelihood: Function | None = None,
        executor: Any = None,
    ) -> None:
        for name, given in (
            ("log_density", function),
            ("monitor", monitor),
            ("log_likelihood", log_likelihood),
        ):
            if not callable(given) and (given is not None or name == "log_density"):
                raise UsageError(f"`{name}` must be a function, not {type(given).__name__}")
        start = _vector("inits", inits, None)
        low, high = self._lower, self._upper = (
            _vector("lower", lower, len(start)),
            _vector("upper", upper, len(start)),
        )
        axes = [*axes_of("inits", inits), *axes_of("lower", lower), *axes_of("upper", upper)]
        require_same_order(
            [*axes, named_axis("names", names, "element")] if isinstance(names, list | tuple) else axes
        )
        if not np.all((low < start) & (start < high)):
            raise UsageError("`inits` must be finite, and strictly between `lower` and `upper`")
        if names is not None and not (
            isinstance(names, list | tuple) and len(set(map(str, names))) == len(names) == len(start)
        ):
            raise UsageError(f"`names` must be a list of {len(start)} different names")
        self.names = tuple(map(str, names or (f"theta[{i + 1}]" for i in range(len(start)))))
        self.objective = Objective(self.log_density)
        self._is_named, self._plan = names is not None, plan
        self._function, self._monitor, self._log_likelihood = function, monitor, log_likelihood
        self._vectorized = options.flag("vectorized", vectorized)
        self._executor = None if executor is None else options.executor(executor)
        if isinstance(executor, ProcessPoolExecutor):
            _require_pickle(function)
        self._bounded = has_low, has_high = np.isfinite(low), np.isfinite(high)
        free = np.where(has_low, np.log(start - low), 0) - np.where(has_high, np.log(high - start), 0)
        self._start = np.where(has_low | has_high, free, start)
        height = _values(function, self._vectorized, start[None], strict=True)[0]
        if not np.isfinite(height):
            raise UsageError(f"the log density at `inits` is {height}", hint="start where it is finite")

    def _constrain(self, points: FloatArray) -> tuple[FloatArray, FloatArray]:
        """The values, and the log Jacobian."""
        values, jacobian = points.copy(), np.zeros(len(points))
        for i in np.flatnonzero(self._bounded[0] | self._bounded[1]):
            low, high, u = self._lower[i], self._upper[i], points[:, i]
            if high == np.inf:
                values[:, i], slope = low + np.exp(u), u
            elif low == -np.inf:
                values[:, i], slope = high - np.exp(-u), -u
            else:
                values[:, i] = low + (high - low) / (1 + np.exp(-u))
                slope = np.log(high - low) - np.logaddexp(0, u) - np.logaddexp(0, -u)
            jacobian += slope
        return values, jacobian

    def log_density(self, points: FloatArray) -> FloatArray:
        values, logs = self._constrain(points)
        inside = ((self._lower < values) & (values < self._upper)).all(axis=1)  # Rounding may reach a bound.
        work = partial(_values, self._function, self._vectorized)
        if self._executor is not None and np.count_nonzero(inside) >= 4 * _TASKS:
            logs[inside] += _shared_out(self._executor, work, values[inside])
        elif inside.any():
            logs[inside] += work(values[inside])
        return np.where(inside & (logs < np.inf), logs, -np.inf)

    def starting_point(self) -> Start:
        """There is no sampler for a function, so other modes are sought by optimising from distant starts."""
        if (at_mode := normal_at_mode(self.objective, self._start)) is None:
            return Start(self._start, None, [])
        log_mass = self.log_density(at_mode.mean[None])[0] + at_mode.log_normaliser
        for search in range(_SEARCHES):
            if self._plan.out_of_time():
                problem = "the budget ran out before the search for other modes ended: raise `max_seconds`"
                return Start(self._start, None, [problem])
            if search % 2 == 0:
                offset = _SEARCH_RADII[search // 2 % 3] * self._plan.random.standard_normal(len(self._start))
            mode, _, _, converged = maximise(self.objective, at_mode.at(offset := -offset))
            if not converged or np.linalg.norm(at_mode.standardise(mode[None])) < 1:
                continue
            other = normal_at_mode(self.objective, mode)
            if other is None or np.linalg.norm(at_mode.standardise(other.mean[None])) < 1:
                continue
            if self.log_density(other.mean[None])[0] + other.log_normaliser > log_mass - 8:
                place = np.array2string(self._constrain(other.mean[None])[0][0], precision=4, threshold=8)
                problem = (
                    f"the density has another mode, at {place}: keep each apart with `lower` and `upper`"
                )
                return Start(self._start, None, [problem])
        return Start(self._start, None, [])

    def log_likelihood(self, points: FloatArray) -> FloatArray | None:
        if self._log_likelihood is None:
            return None
        return _values(self._log_likelihood, self._vectorized, self._constrain(points)[0])

    def variables(self, points: FloatArray, seed: int) -> dict[str, Any]:
        values = self._constrain(points)[0]
        found = dict(zip(self.names, values.T, strict=True)) if self._is_named else {"theta": values}
        if self._monitor is None:
            return found
        rows = [self._monitor(point) for point in values.copy()]
        if not all(isinstance(row, Mapping) and row.keys() == rows[0].keys() for row in rows):
            raise UsageError("`monitor` must give a mapping with the same names at every point")
        return found | {str(name): np.array([row[name] for row in rows]) for name in rows[0]}


def _shared_out(executor: Any, work: Function, points: FloatArray) -> FloatArray:
    """The executor pickles the function in its own way, since Dask's also takes a lambda."""
    futures = [executor.submit(work, rows) for rows in np.array_split(points, _TASKS)]
    try:
        return np.concatenate([future.result() for future in futures])
    except BaseException:
        for future in futures:
            future.cancel()
        raise


def _require_pickle(function: Function) -> None:
    try:
        pickle.dumps(function)
    except (pickle.PicklingError, TypeError, AttributeError) as error:
        raise UsageError(
            f"`log_density` cannot be sent to another process: {error}",
            hint="define it at the top level of a module, or use a ThreadPoolExecutor",
        ) from None


def _values(function: Function, vectorized: bool, points: FloatArray, strict: bool = False) -> FloatArray:
    """Far out, Python's own arithmetic raises where a density has none, which is no fault after the start."""

    def at(point: FloatArray) -> Any:
        try:
            return function(point)
        except (OverflowError, ZeroDivisionError, ValueError) as fault:
            if strict or (
                type(fault) is ValueError
                and "math domain" not in str(fault)
                and "expected a" not in str(fault)
            ):
                raise
            return -np.inf

    found = function(points) if vectorized else [at(point) for point in points]
    try:
        return np.array(found, float).reshape(len(points))
    except (TypeError, ValueError):
        raise UsageError("the log density must give one number for each point") from None


def _vector(name: str, values: ArrayLike, size: int | None) -> FloatArray:
    try:
        array = np.array(as_reals(values), ndmin=1)
        if array.ndim == 1 and array.size and not np.isnan(array).any():
            return np.broadcast_to(array, size or array.shape)
    except (TypeError, ValueError):
        pass
    raise UsageError(f"`{name}` must be a vector of numbers" + (f": one, or {size}" if size else ""))
