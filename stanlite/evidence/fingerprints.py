"""What makes one model's run its own: a digest of its observations, and its seed."""

import hashlib
from collections.abc import Iterable
from typing import Any

import numpy as np

from stanlite.errors import StanliteError
from stanlite.numerics import options
from stanlite.numerics.logs import log_density
from stanlite.protocols import Density, FloatArray
from stanlite.results.observations import Observations

_BITS = 28  # About eight figures, so that two ways to compute a value agree.
_PROBES = 8


def fingerprint(parts: Iterable[Any]) -> Observations | None:
    """Of numbers, arrays and tuples of them. Names, shapes and types play no part. None if there are none."""
    values = _numbers(tuple(parts))
    if not values.size:
        return None
    rounded = _rounded(values, _BITS)
    return Observations(values.size, _digest(np.sort(rounded)), _digest(rounded))


def own_seed(density: Density, seed: int | None) -> int:
    """A seed that depends on the density's shape too.

    Two models run with one seed then have independent errors, as the error of a Bayes factor assumes.
    """
    try:
        values = log_density(density, np.random.default_rng(0).uniform(-1, 1, (_PROBES, density.dim)))
    except StanliteError:  # The run itself will meet this fault, if it matters.
        values = np.empty(0)
    return salted(seed, np.diff(values[np.isfinite(values)]))


def salted(seed: object, salt: FloatArray) -> int:
    """The salt is rounded first, so that it is the same on any machine."""
    return (options.seed_or_random(seed) ^ int(_digest(_rounded(salt, 16)), 16)) % 2**64


def _numbers(value: Any) -> FloatArray:
    if isinstance(value, tuple):
        return np.concatenate([np.empty(0), *map(_numbers, value)])
    if np.iscomplexobj(value):
        return _numbers((np.real(value), np.imag(value)))
    return np.ravel(value).astype(float)


def _rounded(values: FloatArray, bits: int) -> FloatArray:
    fractions, exponents = np.frexp(values)
    rounded = np.ldexp(np.round(fractions * 2.0**bits), exponents - bits) + 0.0  # No negative zero.
    return np.where(np.isnan(values), np.nan, rounded)


def _digest(values: FloatArray) -> str:
    return hashlib.sha256(values.astype("<f8").tobytes()).hexdigest()[:16]
