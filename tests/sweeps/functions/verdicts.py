"""Whether two answers agree and, where they do not, whether mathematics is on our side."""

import signal

import numpy as np

from tests.support.scalar_functions import COMPLEX_CASES, REAL_CASES, exact, mp, slope
from tests.sweeps.functions.engines import time_limit

TOLERANCE = 1e-8


def _agreement(case, ours, theirs):
    """Whether the values agree, and whether each derivative does. A logarithm near zero is compared absolutely."""
    scalar = not any(p.rank or p.is_complex for p in (*case.params, case.signature.result))
    is_logarithm = case.name.startswith(("log_", "lbeta", "lchoose", "lgamma", "lmgamma"))
    floor = 1e-12 if not scalar else 1e-15 if is_logarithm else 1e-300
    value = np.isclose(ours[0], theirs[0], TOLERANCE, floor, equal_nan=True)
    floor = max(floor, 1e-15, 1e-12 * abs(theirs[1][np.isfinite(theirs[1])]).max(initial=0))
    return value, np.isclose(ours[1], theirs[1], TOLERANCE, floor)


def _unusable(answer):
    return ~(np.isfinite(answer[1]) & np.isfinite(answer[0]))


def difference(case, ours, theirs):
    """None, or what differs. Only a finite derivative of a finite value is compared.

    A NaN counts as a rejection, as it does for a sampler.
    """
    if all(isinstance(answer, str) or np.isnan(answer[0]) for answer in (ours, theirs)):
        return None
    if isinstance(ours, str) or isinstance(theirs, str):
        return "refusal"
    value, slopes = _agreement(case, ours, theirs)
    return "value" if not value else None if (slopes | _unusable(theirs)).all() else "gradient"


def _reference(case, trial):
    """The case's log density in mpmath, as a function of all the elements of its arguments."""
    is_complex = any(p.is_complex for p in (*case.params, case.signature.result))
    known = (COMPLEX_CASES if is_complex else REAL_CASES).get(case.name)
    if not is_complex and case.name in ("hypergeometric_3F2", "hypergeometric_pFq"):
        return lambda *x: mp.hyper(x[: trial[0].size], x[trial[0].size : -1], x[-1])
    if not known or any(x.ndim > case.signature.result.rank or x.ndim > 1 for x in trial):
        return None

    def element(*args):
        value = mp.mpmathify(known.reference(*args))
        return value.real + 0.7 * value.imag if is_complex else value

    def total(*point):
        args = np.split(np.array(point, object), np.cumsum([x.size for x in trial])[:-1])
        values = [element(*at[:-1]) for at in np.broadcast(*args, 0)]
        if not case.signature.result.rank:
            return values[0]
        return 0.1 * len(values) + mp.fsum((1.5 + mp.sin(i)) * x for i, x in enumerate(values, 1))

    return total


def _off_the_cut(x):
    """mpmath has no signed zero, which chooses the side of a branch cut."""
    if not isinstance(x, complex):
        return x
    return complex(*(part or np.copysign(1e-18 * abs(x), part) for part in (x.real, x.imag)))


def is_exact(case, trial, ours, theirs):
    """Whether mpmath confirms each of our numbers that is not Stan's."""
    reference = _reference(case, trial)
    if not reference or isinstance(ours, str) or not all(x.size and np.isfinite(x).all() for x in trial):
        return False
    point = tuple(_off_the_cut(number) for x in trial for number in x.ravel().tolist())
    directions = [
        (k, d) for k, x in enumerate(point) for d in {int: (), float: (1,), complex: (1, 1j)}[type(x)]
    ]
    refused = isinstance(theirs, str)  # As Stan does where a slope overflows.
    settled = np.isinf(ours[1]) if refused else _agreement(case, ours, theirs)[1] | _unusable(theirs)
    settled |= not np.isfinite(ours[0])
    try:
        digits = 460 if any(x and not 1e-20 < abs(x) < 1e20 for x in point) else 90
        with time_limit(0.5, signal.ITIMER_VIRTUAL), mp.workdps(digits):
            value, slopes = float(reference(*exact(point))), ours[1].copy()
            for k, direction in enumerate(directions, 1):
                if not settled[k]:
                    slopes[k] = float(slope(reference, point, *direction))
    except (ArithmeticError, ValueError, TypeError, TimeoutError, mp.NoConvergence):
        return False
    right_value, right_slopes = _agreement(case, ours, (value, slopes))
    return bool(right_value and (right_slopes | settled).all())
