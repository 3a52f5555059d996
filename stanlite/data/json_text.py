"""CmdStan's JSON: one object of numbers, nested lists, and objects with numbered keys for tuples."""

import gc
import json
import math
import re
from typing import Any

import numpy as np

from stanlite.errors import DataError
from stanlite.syntax.files import normalise
from stanlite.syntax.spans import Source, Span

MAX_NESTING = 100

SPECIAL_REALS = {"nan": math.nan, "-nan": math.nan} | {
    sign + word: -math.inf if sign == "-" else math.inf
    for sign in ("", "+", "-")
    for word in ("inf", "infinity")
}

_STRING = r'"(?:[^"\\\n]|\\.)*+"'
_QUOTED_SPECIAL = re.compile(r'"[+-]?(?:nan|inf|infinity)"', re.IGNORECASE)
_BARE_SPECIAL = re.compile(rf'{_STRING}|"[^\n]*|(?<![\w.])([+-]?(?:nan|inf|infinity))\b', re.IGNORECASE)
# What is wrong, going by the text at which the decoder stopped.
_FAULTS = (
    (
        r"(?:NA|N/A|None|<NA>)(?!\w)",
        "a value is missing (NA)",
        "Stan has no missing values: leave those cases out",
    ),
    (r"['“”‘’]", "names must be in plain double quotes", 'write {"N": 3}'),
    (r"```", "this is a Markdown code fence", "remove the lines with ```"),
    (r"//|/\*|#", "JSON has no comments", "remove the comment"),
    (
        r",?\s*[\]}]",
        "a comma has nothing after it, or a bracket is not matched",
        "remove the comma, or match it",
    ),
    (r"(?:True|False|TRUE|FALSE)\b", "this is not a number", "write 1 for true and 0 for false"),
    (
        r"[-+]?\.|\+|\d",
        "a comma is missing, or a number is not in JSON's form",
        "write numbers like 0.5, 5.0, 7",
    ),
    (r"\s*\Z", "the file ends too soon", "it may have been cut short: write it again"),
)


def parse_json(text: str, filename: str) -> dict[str, Any]:
    """The file's object, with "NaN" and "Inf" as floats."""
    text = normalise(text)
    _limit_nesting(text, filename)
    try:
        values = _decode(text, filename)
    except json.JSONDecodeError as error:
        try:
            values = _decode(_BARE_SPECIAL.sub(_quote, text), filename)  # CmdStan also takes a bare Inf.
        except json.JSONDecodeError:
            raise _explain(error, filename) from None
    if not isinstance(values, dict):
        raise DataError(
            f"the data file {filename} must hold one JSON object, not a list or a single value",
            hint='name each variable, as in {"N": 3, "y": [1, 2, 3]}',
        )
    return values


def _decode(text: str, filename: str) -> Any:
    def without_duplicates(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        values: dict[str, Any] = {}
        for name, value in pairs:
            if name in values:
                raise DataError(
                    f"the data file {filename} has the key `{name}` twice", hint="remove one of them"
                )
            values[name] = value
        return values

    was_collecting = gc.isenabled()
    gc.disable()  # The collector would scan a matrix's rows again and again, and find no cycle.
    try:
        values = json.loads(text, object_pairs_hook=without_duplicates)
    except json.JSONDecodeError:
        raise
    except ValueError:
        raise DataError(f"the data file {filename} has an integer with thousands of digits") from None
    finally:
        if was_collecting:
            gc.enable()
    return _with_special_reals(values) if _QUOTED_SPECIAL.search(text) else values


def _quote(match: re.Match[str]) -> str:
    return f'"{match[1]}"' if match[1] else match[0]


def _with_special_reals(value: Any) -> Any:
    if isinstance(value, list):
        return [_with_special_reals(item) for item in value]
    if isinstance(value, dict):
        return {name: _with_special_reals(item) for name, item in value.items()}
    return SPECIAL_REALS.get(value.lower(), value) if isinstance(value, str) else value


def _limit_nesting(text: str, filename: str) -> None:
    """The decoder recurses in C, so it must never see deep nesting."""
    content = re.sub(rf'{_STRING}|"[^\n]*', "", text).encode(errors="replace")
    brackets = np.frombuffer(content.translate(None, bytes(set(range(256)) - set(b"[]{}"))), np.uint8)
    steps = np.where((brackets == ord("[")) | (brackets == ord("{")), np.int8(1), np.int8(-1))
    if steps.cumsum(dtype=np.int32).max(initial=0) > MAX_NESTING:
        raise DataError(
            f"the data file {filename} nests brackets more than {MAX_NESTING} deep, which is the limit"
        )


def _explain(error: json.JSONDecodeError, filename: str) -> DataError:
    text = error.doc
    try:  # Look past any bare Inf, with the columns unchanged.
        json.loads(_BARE_SPECIAL.sub(lambda match: "1" * len(match[0]) if match[1] else match[0], text))
    except json.JSONDecodeError as later:
        error = later
    location = Span(Source(filename, text), error.pos, error.pos + 1).location
    if error.msg == "Extra data":
        return DataError(
            "not valid JSON: there is more after the first value", location, "keep one object {...}"
        )
    for pattern, problem, hint in _FAULTS:
        if re.compile(pattern).match(text, error.pos):
            return DataError(f"not valid JSON: {problem}", location, hint)
    problem = error.msg.removesuffix(" at").lower()
    return DataError(f"not valid JSON: {problem}", location, 'data looks like {"N": 3, "y": [1.5, 2, "NaN"]}')
