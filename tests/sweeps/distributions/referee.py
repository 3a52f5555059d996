"""What mpmath says of a trial. At an infinite argument or an end of a range, that is a limit."""

import math
import signal
from contextlib import contextmanager
from functools import lru_cache

import mpmath as mp
import numpy as np

from tests.sweeps.distributions import exact, exact_multivariate
from tests.sweeps.distributions.engines import Outcome

_SECONDS = 4
_INTEGRATED = ("von_mises", "skew_normal")  # Their CDFs have too few digits for a nudge, and need none.


def _function(form):
    """Of arrays of mpmath's numbers, with all constants kept."""
    suffix = form.name.removeprefix(f"{form.family}_")
    if form.family in exact_multivariate.LOG_DENSITY:
        return lambda *arrays: exact_multivariate.LOG_DENSITY[form.family](suffix, *arrays)

    def element(*args):
        if not form.style.startswith("T"):
            return exact.univariate(form.family, suffix, *args)
        y, *rest = args
        high = rest.pop() if form.style.endswith("{}]") else None
        low = rest.pop() if form.style.startswith("T[{}") else None
        return exact.truncated(form.family, y, rest, low, high)

    combine = mp.fprod if suffix == "cdf" else mp.fsum
    return lambda *arrays: combine(
        element(*args) for args in np.broadcast(*arrays, 0) for args in [args[:-1]]
    )


def _nudged(values, gap, smooth):
    """Infinities become large. Reals at 0, at 1 or at the variate move a little, as `gap` says, to the inside."""

    def number(value):
        if isinstance(value, int):
            return value
        if math.isinf(value):
            return math.copysign(1, value) / abs(gap)
        return mp.mpf(value) + {0.0: abs(gap), 1.0: -abs(gap)}.get(value, 0) * (not smooth)

    arrays = [
        np.array([number(x) for x in value.ravel().tolist()], object).reshape(value.shape) for value in values
    ]
    if (
        not smooth
        and values[0].dtype == float
        and not values[0].ndim
        and any(np.array_equal(values[0], v) for v in values[1:])
    ):
        arrays[0][()] += gap / 4
    return arrays


def _at(trial, gap):
    function, arrays = _function(trial.form), _nudged(trial.values, gap, trial.form.family in _INTEGRATED)
    value = function(*arrays)
    numbers = [value]
    for array, varies in zip(arrays, trial.form.varying, strict=True):
        for index in np.ndindex(array.shape) if varies else ():
            old = array[index]
            step = mp.mpf(10) ** -22 * (min(abs(old), abs(1 - old)) or 1) if mp.isfinite(value) else 0
            if abs(gap) < 1 and trial.values[0].ndim == 0 and array is not arrays[0]:
                step = min(step, mp.mpf(10) ** -22 * abs(old - arrays[0][()])) or step
            array[index] = old + step
            if mp.isinf(moved := function(*arrays)):  # A bound has passed the variate.
                step, array[index] = -step, old - step
                moved = function(*arrays)
            numbers.append((moved - value) / step if step else mp.nan)
            array[index] = old
    return [mp.nan if mp.im(number) else mp.re(number) for number in numbers]


def _limit(far, near):
    if abs(near - far) <= 1e-10 * abs(near) or mp.isinf(near):
        return float(near)
    if abs(near) < max(0.75 * abs(far), 1e-18):
        return 0.0
    return math.copysign(math.inf, mp.sign(near)) if abs(near) > 1.25 * abs(far) else math.nan


@contextmanager
def _patience():
    def give_up(*_):
        raise TimeoutError

    signal.signal(signal.SIGVTALRM, give_up)
    signal.setitimer(signal.ITIMER_VIRTUAL, _SECONDS)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_VIRTUAL, 0)


@lru_cache(64)
def judgement(trial):
    reals = [x for value in trial.values if value.dtype == float for x in value.ravel().tolist()]
    at_an_end = any(x in (0, 1) or math.isinf(x) for x in reals) or reals[1:].count(reals[0] if reals else 0)
    try:
        with _patience(), mp.workdps(130 if at_an_end else 70):
            numbers = _at(trial, mp.mpf(10) ** -30)
            if at_an_end:
                numbers = map(_limit, _at(trial, mp.mpf(10) ** -15), numbers)
            value, *slopes = map(float, numbers)
    except (TimeoutError, KeyError, ArithmeticError, ValueError, TypeError, mp.libmp.NoConvergence) as error:
        return Outcome(refusal=repr(error))
    shapes = [array.shape for array, varies in zip(trial.values, trial.form.varying, strict=True) if varies]
    parts = np.split(np.array(slopes), np.cumsum([math.prod(shape) for shape in shapes]))
    return Outcome(value, tuple(part.reshape(shape) for part, shape in zip(parts, shapes, strict=False)))
