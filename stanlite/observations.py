"""What an evidence records so that it can be compared: the outcomes that it scores, and how."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from stanlite.numerics.digests import digest, rounded


@dataclass(frozen=True, slots=True)
class Scored:
    """The outcomes that are scored in one way, such as by a `mass`, a `density` or an `interval`.

    `count` is how many times in all, and `digest` is of each distinct value with its own number of times.
    """

    how: str
    names: tuple[str, ...]
    count: float
    digest: str


@dataclass(frozen=True, slots=True)
class Observations:
    """How many values were observed, and digests of them: sorted, and in their own order.

    From `version` 2 it also has how they are `scored`. `log_excess` is the log of what the likelihood integrates to
    over them, which is zero if it is normalised. Where that is not known, `code` is a digest of the
    likelihood's terms instead.
    """

    count: int
    digest: str
    digest_in_order: str
    version: int = 1
    scored: tuple[Scored, ...] = ()
    log_excess: float = 0.0
    code: str | None = None


@dataclass(frozen=True, slots=True)
class ImproperFactor:
    """A parameter's improper prior. `shape` stands for its support and its density.

    `arguments` and `likelihood` sum up how the arguments of the outcomes' densities, and the log likelihood, move
    with it. Either is empty if nothing could be seen to move.
    """

    name: str
    shape: tuple[float, ...]
    arguments: tuple[float, ...]
    likelihood: tuple[float, ...]


@dataclass(frozen=True, slots=True)
class ImproperPrior:
    """A prior's improper `factors`, and the log mass of the rest of it."""

    factors: tuple[ImproperFactor, ...]
    log_mass: float


def fingerprint(
    parts: Iterable[ArrayLike],
    scored: tuple[Scored, ...] = (),
    log_excess: float = 0.0,
    code: str | None = None,
) -> Observations:
    """Of these numbers. Their names, shapes and types play no part."""
    values = rounded(np.concatenate([np.empty(0), *map(np.ravel, parts)]))
    return Observations(values.size, digest(np.sort(values)), digest(values), 2, scored, log_excess, code)


def independent(values: ArrayLike, how: str | None) -> Observations:
    """Of responses that are each scored once, by a `mass` or a `density`; or None, if that is not known."""
    if how is None:
        found = fingerprint([values])
        return Observations(found.count, found.digest, found.digest_in_order)
    distinct, times = np.unique(rounded(np.ravel(values).astype(float)), return_counts=True)
    table = np.stack([distinct, np.zeros(len(times)), times])
    return fingerprint([values], (Scored(how, ("y",), float(times.sum()), digest(table)),))
