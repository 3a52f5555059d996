"""One subset of Python that runs both as it stands and as machine code."""

from stanlite_runtime.subset.decorator import routine
from stanlite_runtime.subset.routines import Ints, Reals

__all__ = ["Ints", "Reals", "routine"]
