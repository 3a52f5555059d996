"""What an evidence records of the observations that it scores."""

from dataclasses import dataclass


@dataclass(frozen=True, slots=True)
class Observations:
    """How many values were observed, and digests of them: sorted, and in their own order."""

    count: int
    digest: str
    digest_in_order: str
    version: int = 1
