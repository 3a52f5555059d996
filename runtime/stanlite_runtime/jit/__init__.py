"""One subset of Python that runs both as it stands and as machine code."""

from stanlite_runtime.jit.routines import Ints, Reals, routine

__all__ = ["Ints", "Reals", "routine"]
