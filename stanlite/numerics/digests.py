"""Short digests of numbers, which are the same on any machine."""

import hashlib

import numpy as np

from stanlite.protocols import FloatArray


def rounded(values: FloatArray, bits: int = 28) -> FloatArray:
    """By default to about eight figures, so that two ways to compute a value agree."""
    fractions, exponents = np.frexp(values)
    found = np.ldexp(np.round(fractions * 2.0**bits), exponents - bits) + 0.0  # No negative zero.
    return np.where(np.isnan(values), np.nan, found)


def digest(values: FloatArray) -> str:
    return hashlib.sha256(values.astype("<f8").tobytes()).hexdigest()[:16]
