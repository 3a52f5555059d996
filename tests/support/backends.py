"""How far the two back ends are apart on one program."""

import time
from typing import NamedTuple

import numpy as np

import stanlite

TOLERANCE = 1e-12


class Agreement(NamedTuple):
    difference: float  # The largest in any value or derivative: relative, or absolute for those below 1.
    accepted: int  # How many points neither rejected.
    seconds: dict  # By back end, the CPU time to the first gradient.


def difference(found, expected):
    with np.errstate(invalid="ignore"):
        gaps = np.abs(found - expected) / np.maximum(1, np.abs(expected))
    same = (found == expected) | (np.isnan(found) & np.isnan(expected))
    return np.where(same, 0, np.nan_to_num(gaps, nan=np.inf)).max(initial=0)


def agreement(count=8, propto=False, **program):
    """At `count` seeded points, through the model's own methods and through `numba_functions`."""
    results, seconds = {}, {}
    for backend in ("llvm", "numba"):
        began = time.process_time()
        model = stanlite.Model(**program, backend=backend)
        points = np.random.default_rng(0).uniform(-1, 1, (count, model.dim))
        results[backend] = np.column_stack(
            model.log_density_gradient(points, propto=propto, on_reject="-inf")
        )
        seconds[backend] = time.process_time() - began
    expected = results["llvm"]
    value, with_gradient = model.numba_functions(propto=propto)
    gaps = [
        difference(results["numba"], expected),
        difference(np.array([np.hstack(with_gradient(point)) for point in points]), expected),
        difference(np.array([value(point) for point in points]), expected[:, 0]),
    ]
    return Agreement(max(gaps), int(np.isfinite(expected[:, 0]).sum()), seconds)
