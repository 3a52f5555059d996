"""The Stan functions of a component or a likelihood, run as machine code."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from stanlite.callables import defined_functions
from stanlite.compiler.execution import Loaded
from stanlite.compiler.fragments import UserFunction
from stanlite.compiler.marshal import pack_inputs, unpack
from stanlite.data.labels import require_same_order
from stanlite.data.python_values import as_stan_value
from stanlite.data.readers import read_data
from stanlite.errors import DataError, UsageError
from stanlite.programs import Path
from stanlite.protocols import FloatArray, Status
from stanlite.syntax import ast
from stanlite.syntax.types import REAL, Type

_VECTOR, _MATRIX, PAIRS = Type("vector"), Type("matrix"), Type("int", 2)
_RESULTS = {
    "graph": (PAIRS, _MATRIX),
    "Q": (_VECTOR, _MATRIX),
    "mu": (_VECTOR,),
    "log_norm_const": (REAL,),
    "log_prior": (REAL,),
    "initial": (_VECTOR, Type("real", 1)),
    "null_space": (_MATRIX,),
    "log_likelihood": (REAL,),
}
_OF_THETA = ("Q", "mu", "log_norm_const", "log_prior", "log_likelihood")


class StanSource:
    """Stan functions whose arguments are filled by name: `theta`, and the rest from the data."""

    def __init__(self, owner: str, source: Path, data: object, include_paths: Sequence[Path]) -> None:
        self.owner, self.data = owner, read_data(data)
        self.functions = defined_functions(source, include_paths)
        self.named: dict[str, ast.Function] = {}
        for function in self.functions:
            if (name := function.name) not in _RESULTS:
                continue
            if name in self.named:
                raise UsageError(f"`{name}` of {owner} is defined twice")
            if function.result not in _RESULTS[name]:
                kinds = " or ".join(map(str, _RESULTS[name]))
                raise UsageError(f"`{name}` of {owner} must return {kinds}, not {function.result}")
            if any(
                each.name == "theta" and (each.type != _VECTOR or name not in _OF_THETA)
                for each in function.arguments
            ):
                raise UsageError(
                    f"`theta` must be a vector, and only {', '.join(_OF_THETA)} take it: see `{name}`"
                )
            self.named[name] = function
        used = {each.name for function in self.named.values() for each in function.arguments}
        names = [name for name in self.data if name in used - {"theta", "eta"}]
        self.axes = require_same_order(axis for name in names for axis in self.data.axes_of(name))
        self._compiled: dict[str, Callable[[FloatArray], Any]] = {}

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_compiled": {}}

    def require(self, *names: str) -> None:
        for name in names:
            if name not in self.named:
                raise UsageError(f"{self.owner} needs a Stan function `{name}`")

    def given(self, function: str, name: str) -> Any:
        if name not in self.data:
            raise DataError(f"`{function}` of {self.owner} takes `{name}`, which is not in `data`")
        return self.data[name]

    def _arguments(self, function: ast.Function, theta: FloatArray) -> list[Any]:
        return [
            theta
            if each.name == "theta"
            else as_stan_value(each.name, self.given(function.name, each.name), each.type)
            for each in function.arguments
        ]

    def once(self, name: str) -> Any:
        if (function := self.named.get(name)) is None:
            return None
        return self._at_any(function, np.empty(0))(np.empty(0))

    def at(self, name: str, theta: FloatArray) -> Any:
        if name not in self._compiled:
            if name not in self.named:
                return None
            self._compiled[name] = self._at_any(self.named[name], theta)
        return self._compiled[name](theta)

    def _at_any(self, function: ast.Function, example: FloatArray) -> Callable[[FloatArray], Any]:
        """The data are packed once, and each call writes only θ among them."""
        marker = np.full(len(example), -math.pi * 1e-300)
        arguments = self._arguments(function, marker)
        packed = pack_inputs(zip(arguments, function.signature.params, strict=True))
        place = np.flatnonzero(packed.reals == -math.pi * 1e-300)
        loaded = Loaded(UserFunction(function, self.functions).native, packed)
        workspace, run, scratch = loaded.workspace(), loaded.executable.functions["run"], np.ones(4)
        unused, result = (scratch.ctypes.data,) * 4, function.result
        is_number, is_vector = result == REAL, result == _VECTOR

        def call(theta: FloatArray) -> Any:
            if len(place):
                packed.reals[place] = theta
            if run(*workspace.memory, *unused) != Status.OK and loaded.attempt(workspace).status != Status.OK:
                raise workspace.failure or loaded.failure_at(scratch[:0])
            outputs = workspace.outputs()
            if is_vector:  # After its size. These two kinds are read at every θ.
                return outputs[1:].copy()
            return outputs.item(0) if is_number else unpack(outputs, [result])[0]

        return call

    def initial(self) -> Sequence[float]:
        initial = self.once("initial")
        return () if initial is None else list(initial)

    def log_prior(self, theta: FloatArray) -> float:
        if (value := self.at("log_prior", theta)) is None:
            self.require("log_prior")
        return float(value)
