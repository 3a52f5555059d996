"""Stan values as the command line prints them."""

import json
import math
from collections.abc import Mapping
from typing import Any


def json_text(value: Any) -> str:
    """Strict JSON. Tuples, complex numbers, NaN and the infinities are spelled as in CmdStan's data files."""
    return json.dumps(_plain(value), allow_nan=False)


def _plain(value: Any) -> Any:
    match value:
        case Mapping():
            return {name: _plain(item) for name, item in value.items()}
        case tuple():
            return {str(slot): _plain(member) for slot, member in enumerate(value, 1)}
        case list():
            return list(map(_plain, value))
        case complex():
            return [_plain(value.real), _plain(value.imag)]
        case float() if not math.isfinite(value):
            return "NaN" if math.isnan(value) else "Inf" if value > 0 else "-Inf"
    return _plain(value.tolist()) if hasattr(value, "tolist") else value


def stan_text(value: Any) -> str:
    """In the form of Stan's `print`, with every digit."""
    match value:
        case tuple():
            return f"({', '.join(map(stan_text, value))})"
        case list():
            return f"[{', '.join(map(stan_text, value))}]"
        case complex():
            return stan_text((value.real, value.imag))
    return stan_text(value.tolist()) if hasattr(value, "tolist") else repr(value)
