"""A person's own log density in Python, and how it is called."""

import copy
import inspect
import keyword
import linecache
import math
import re
import sys
import sysconfig
import traceback
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from stanlite.errors import EvaluationError, Location, UsageError

_LIBRARIES = tuple(sysconfig.get_path(kind) for kind in ("stdlib", "purelib", "platlib"))


class Translation:
    """`function` takes the parameters by name, or in one dict. Its other required arguments are `data`."""

    def __init__(self, function: object, names: Sequence[str], data: Mapping[str, Any]) -> None:
        if not callable(function):
            raise UsageError(f"`translation` must be a function, not a {type(function).__name__}")
        self._function, self._names, self._data = function, names, data
        self.returns_float32 = False
        self._positional: list[str] = []
        self._keywords: dict[str, str] = {}  # From Python's name to Stan's.
        self._dict_name: str | None = None
        self._bind(_arguments_of(function))

    def _bind(self, arguments: list[inspect.Parameter]) -> None:
        spelled = {name + "_": name for name in (*self._names, *self._data) if keyword.iskeyword(name)}
        named = [each for each in arguments if each.kind not in (each.VAR_POSITIONAL, each.VAR_KEYWORD)]
        stans = {each.name: spelled.get(each.name, each.name) for each in named}
        missing = [name for name in self._names if name not in stans.values()]
        wanted = [each for each in named if each.default is each.empty or stans[each.name] in self._names]
        unknown = [each.name for each in wanted if stans[each.name] not in (*self._names, *self._data)]
        takes_any = any(each.kind is each.VAR_KEYWORD for each in arguments)
        if len(missing) == len(self._names) and len(unknown) == 1 and unknown[0] == named[0].name:
            self._dict_name = unknown[0]
        elif unknown or (missing and not takes_any):
            faults = [f"it takes `{name}`, which is neither a parameter nor data" for name in unknown]
            faults += [f"it does not take `{name}`" for name in missing if not takes_any]
            example = ", ".join(name + "_" * keyword.iskeyword(name) for name in self._names)
            raise UsageError(
                f"the translation's arguments do not fit the program: {'; '.join(faults)}",
                hint=f"write it as f({example}), or with one argument for a dict of those",
            )
        else:
            self._keywords = {name: name for name in missing}
        for each in wanted:
            # A wrapper may pass on only positions, so the dict goes by position where it can.
            if each.kind is each.POSITIONAL_ONLY or (
                each.name == self._dict_name and each.kind is not each.KEYWORD_ONLY
            ):
                self._positional.append(stans[each.name])
            else:
                self._keywords[each.name] = stans[each.name]

    def __call__(self, values: Mapping[str, Any]) -> tuple[float, Exception | None]:
        """The log density, or NaN and what the function raised."""

        def argument(name: str) -> Any:
            source = values if name in values else self._data
            return copy.deepcopy(values if name == self._dict_name else source[name])  # It may write to them.

        positional = map(argument, self._positional)
        keywords = {own: argument(name) for own, name in self._keywords.items()}
        try:
            with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore", category=RuntimeWarning):
                result = self._function(*positional, **keywords)
        except Exception as error:
            return math.nan, error
        return self._number(result), None

    def _number(self, result: Any) -> float:
        array = np.asarray(None if isinstance(result, tuple | list) else result)
        if array.dtype.kind not in "fiu":
            kind = "None" if result is None else f"a {type(result).__name__}"
            kind += f" of {array.dtype}" if hasattr(result, "dtype") else ""
            raise UsageError(f"the translation must return one real number, the log density, not {kind}")
        if array.size != 1:
            raise UsageError(
                f"the translation must return one real number, not an array of shape {array.shape}",
                hint="sum the terms of the log density",
            )
        self.returns_float32 |= array.dtype == np.float32
        return float(array.item())

    def runs_pytensor(self, values: Mapping[str, Any]) -> bool:
        """Whether a call goes through PyMC's back end, under whatever wrappers."""
        modules, tracer = set(), sys.gettrace()
        sys.settrace(lambda frame, *_: modules.add(str(frame.f_globals.get("__name__"))))
        try:
            self(values)
        finally:
            sys.settrace(tracer)
        return any(module.startswith("pytensor.") for module in modules)

    def failure(self, error: Exception, where: str) -> EvaluationError:
        """What to tell the user of an exception that the function raised at the values `where`."""
        hint = None
        if re.search(r"\w_(log|logodds|interval|simplex|ordered|zerosum)__\b", str(error)):
            hint = "PyMC's variables are transformed: use `remove_value_transforms(model).compile_logp()`"
        elif self._dict_name:
            hint = f"`{self._dict_name}` is no parameter's name, so it was a dict of {', '.join(self._names)}"
        return EvaluationError(
            f"the translation raised {described(error)}\nat {where}", place_of(error), hint
        )


def described(error: BaseException) -> str:
    return f"{type(error).__name__}: {error}".strip().removesuffix(":")


def place_of(error: BaseException) -> Location | None:
    """The innermost line of the user's own code, below the frame that caught the error."""
    for frame in traceback.extract_tb(error.__traceback__)[:0:-1]:
        text = linecache.getline(frame.filename, frame.lineno or 0).rstrip()
        if text and frame.lineno and not frame.filename.startswith(_LIBRARIES):
            code = text.lstrip()
            return Location(frame.filename, frame.lineno, len(text) - len(code) + 1, text, len(code))
    return None


def _arguments_of(function: Callable[..., Any]) -> list[inspect.Parameter]:
    try:
        return list(inspect.signature(function).parameters.values())
    except ValueError:  # Compiled code may have no signature.
        return [inspect.Parameter("parameters", inspect.Parameter.VAR_KEYWORD)]
