"""Whether two answers agree and, where they do not, whether mathematics is on our side."""

import numpy as np

from tests.support.scalar_functions import COMPLEX_CASES, REAL_CASES, exact, mp, slope
from tests.sweeps.functions.engines import time_limit

TOLERANCE = 1e-8


def difference(case, ours, theirs):
    """None, or what differs. Only a finite derivative of a finite value is compared.

    A NaN counts as a rejection, as it does for a sampler. A logarithm near zero is compared absolutely.
    """
    if all(isinstance(answer, str) or np.isnan(answer[0]) for answer in (ours, theirs)):
        return None
    if isinstance(ours, str) or isinstance(theirs, str):
        return "refusal"
    scalar = not any(p.rank or p.is_complex for p in (*case.params, case.signature.result))
    is_logarithm = case.name.startswith(("log_", "lbeta", "lchoose", "lgamma", "lmgamma"))
    floor = 1e-12 if not scalar else 1e-15 if is_logarithm else 1e-300
    if not np.isclose(ours[0], theirs[0], TOLERANCE, floor, equal_nan=True):
        return "value"
    known = np.isfinite(theirs[1]) & np.isfinite(theirs[0])
    floor = max(floor, 1e-15, 1e-12 * abs(theirs[1][known]).max(initial=0))
    return None if np.allclose(ours[1][known], theirs[1][known], TOLERANCE, floor) else "gradient"


def is_exact(case, trial, ours, what):
    """Whether mpmath confirms our value or our gradient, for a function of scalars that has a reference."""
    is_complex = any(p.is_complex for p in (*case.params, case.signature.result))
    known = (COMPLEX_CASES if is_complex else REAL_CASES).get(case.name)
    if not known or isinstance(ours, str) or any(x.ndim or not np.isfinite(x) for x in trial):
        return False

    def reference(*point):
        value = mp.mpmathify(known.reference(*point))
        return value.real + 0.7 * value.imag if is_complex else value

    point = tuple(x.item() for x in trial)
    directions = [
        (k, d) for k, p in enumerate(case.params) if not p.is_int for d in (1, 1j)[: 1 + p.is_complex]
    ]
    try:
        with time_limit(1), mp.workdps(460 if any(x and not 1e-20 < abs(x) < 1e20 for x in point) else 90):
            if what != "gradient":
                return np.isclose(ours[0], float(reference(*exact(point))), TOLERANCE, 1e-300)
            slopes = [float(slope(reference, point, *direction)) for direction in directions]
            return np.allclose(ours[1][1:], slopes, TOLERANCE, 1e-15 + 1e-12 * max(map(abs, slopes)))
    except (ArithmeticError, ValueError, TypeError, TimeoutError, mp.NoConvergence):
        return False
