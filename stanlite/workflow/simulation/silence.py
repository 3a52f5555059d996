"""Runs whose warnings the caller counts and reports in its own words."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager

from stanlite.errors import StanliteWarning


@contextmanager
def silenced() -> Iterator[None]:
    """The filters are the whole process's, so a caller that starts threads enters this around them too."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", StanliteWarning)
        yield
