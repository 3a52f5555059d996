"""Mathematical and machine constants."""

import math
import sys

from stanlite.library.entries import Scalar

_FORMULAS = {
    "pi": repr(math.pi),
    "e": repr(math.e),
    "sqrt2": repr(math.sqrt(2)),
    "log2": repr(math.log(2)),
    "log10": repr(math.log(10)),
    "machine_precision": repr(sys.float_info.epsilon),
    "not_a_number": "0.0 / 0.0",
    "positive_infinity": "1.0 / 0.0",
    "negative_infinity": "-1.0 / 0.0",
}

ENTRIES = tuple(Scalar(name, (), formula=formula) for name, formula in _FORMULAS.items())
