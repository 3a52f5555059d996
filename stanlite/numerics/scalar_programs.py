"""Short programs of scalar steps, which `stanlite_runtime.transport` runs and differentiates with no compile."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from stanlite.protocols import FloatArray
from stanlite_runtime.transport import ADD, CONSTANT, COORDINATE, EXP, INV_LOGIT, LOG_ABS, MULTIPLY, POWER

_FUNCTIONS: dict[int, Any] = {
    ADD: lambda a, b, _: a + b,
    MULTIPLY: lambda a, b, _: a * b,
    POWER: lambda a, _, exponent: a**exponent,
    EXP: lambda a, *_: np.exp(a),
    LOG_ABS: lambda a, *_: np.log(np.abs(a)),
    INV_LOGIT: lambda a, *_: 1 / (1 + np.exp(-a)),
}
ONE = 0  # The first step of every program.


class Step(NamedTuple):
    """`first` and `second` are earlier steps, or a coordinate. `number` is a constant's value, or an exponent."""

    op: int
    first: int = 0
    second: int = 0
    number: float = 0.0


class ScalarProgram:
    """Functions of a point's coordinates. Equal steps are made once."""

    def __init__(self, steps: Iterable[Step] = (Step(CONSTANT, number=1.0),)) -> None:
        self.steps = list(steps)
        self._numbers = {step: number for number, step in enumerate(self.steps)}

    def constant(self, value: float) -> "Scalar":
        return self.add(Step(CONSTANT, number=float(value)))

    def coordinate(self, position: int) -> "Scalar":
        return self.add(Step(COORDINATE, int(position)))

    def add(self, step: Step) -> "Scalar":
        if step not in self._numbers:
            self._numbers[step] = len(self.steps)
            self.steps.append(step)
        return Scalar(self, self._numbers[step])

    def products(self, left: Any, right: Any) -> Any:
        """The step for the product of each pair of steps."""
        size = len(self.steps)
        keys, inverse = np.unique(
            np.minimum(left, right) * size + np.maximum(left, right), return_inverse=True
        )
        made = [(Scalar(self, key // size) * Scalar(self, key % size)).step for key in keys.tolist()]
        return np.array(made, np.int64)[inverse]

    def values(self, points: FloatArray) -> FloatArray:
        """A row for each step, and a column for each of the points, which are rows."""
        found = np.empty((len(self.steps), len(points)))
        with np.errstate(all="ignore"):
            for row, (op, first, second, number) in zip(found, self.steps, strict=True):
                if op in _FUNCTIONS:
                    row[:] = _FUNCTIONS[op](found[first], found[second], number)
                else:
                    row[:] = number if op == CONSTANT else points[:, first]
        return found

    def cut_to(self, wanted: Any) -> tuple[list[Step], Any]:
        """Only the steps that the `wanted` ones need, and where those then stand."""
        is_needed = np.isin(np.arange(len(self.steps)), wanted).tolist()
        for number, step in reversed(list(enumerate(self.steps))):
            if is_needed[number] and step.op in _FUNCTIONS:
                is_needed[step.first] = is_needed[step.second] = True
        places = (np.cumsum(is_needed) - 1).tolist()
        steps = [
            Step(step.op, places[step.first], places[step.second], step.number)
            if step.op in _FUNCTIONS
            else step
            for step, needed in zip(self.steps, is_needed, strict=True)
            if needed
        ]
        return steps, np.array(places)[wanted]


@dataclass(frozen=True, slots=True)
class Scalar:
    """A step of a program, on which arithmetic adds more."""

    program: ScalarProgram
    step: int

    @property
    def constant(self) -> float | None:
        step = self.program.steps[self.step]
        return step.number if step.op == CONSTANT else None

    def apply(self, op: int, other: "Scalar | float | None" = None, number: float = 0.0) -> "Scalar":
        if not isinstance(other, Scalar):
            other = self if other is None else self.program.constant(other)
        if self.constant is not None and other.constant is not None:
            with np.errstate(all="ignore"):
                return self.program.constant(
                    _FUNCTIONS[op](np.float64(self.constant), other.constant, number)
                )
        for one, rest in ((self, other), (other, self)):
            if (op, one.constant) in ((ADD, 0.0), (MULTIPLY, 1.0)):
                return rest
            if (op, one.constant) == (MULTIPLY, 0.0):
                return one
        return self.program.add(Step(op, min(self.step, other.step), max(self.step, other.step), number))

    def __add__(self, other: "Scalar | float") -> "Scalar":
        return self.apply(ADD, other)

    def __mul__(self, other: "Scalar | float") -> "Scalar":
        return self.apply(MULTIPLY, other)

    __radd__, __rmul__ = __add__, __mul__

    def __neg__(self) -> "Scalar":
        return self * -1.0

    def __sub__(self, other: "Scalar | float") -> "Scalar":
        return self + -other

    def __rsub__(self, other: float) -> "Scalar":
        return -self + other

    def __truediv__(self, other: "Scalar | float") -> "Scalar":
        return self * other**-1.0

    def __pow__(self, exponent: float) -> "Scalar":
        """Only a whole power may have a negative base."""
        if exponent in (1, 2, 3, 4):
            return self if exponent == 1 else self * self ** (exponent - 1)
        if exponent in (-2, -3, -4):
            return (self**-1.0) ** -exponent
        return self.apply(POWER, number=float(exponent))

    def exp(self) -> "Scalar":
        return self.apply(EXP)

    def log_abs(self) -> "Scalar":
        return self.apply(LOG_ABS)

    def inv_logit(self) -> "Scalar":
        return self.apply(INV_LOGIT)

    def tanh(self) -> "Scalar":
        return 2 * (2 * self).inv_logit() - 1
