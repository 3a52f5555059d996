"""Nodes of the tape that only hyperparameters reach, as a scalar program of Stan's unconstrained coordinates."""

import operator
from collections.abc import Callable, Mapping, Sequence
from itertools import accumulate
from math import prod
from typing import Any

import numpy as np

from stanlite.numerics.scalar_programs import Scalar, ScalarProgram
from stanlite.structure.field.affine import NoFormError
from stanlite.structure.field.quadratic import Inverse
from stanlite.structure.tape.nodes import VARIES, Block, Ids, Tape
from stanlite.structure.tape.probes import Variable

_MOST_STEPS, _LARGEST_MATRIX = 5000, 12
_OPERATIONS: dict[str, Callable[..., Scalar]] = {
    "add": operator.add,
    "subtract": operator.sub,
    "minus": operator.neg,
    "multiply": operator.mul,
    "times_or_zero": operator.mul,
    "divide": operator.truediv,
    "inv": lambda x: x**-1,
    "square": lambda x: x**2,
    "inv_square": lambda x: x**-2,
    "sqrt": lambda x: x**0.5,
    "inv_sqrt": lambda x: x**-0.5,
    "pow": lambda x, y: (y * x.log_abs()).exp() if y.constant is None else x**y.constant,
    "abs": lambda x: x.log_abs().exp(),
    "hypot": lambda x, y: (x**2 + y**2) ** 0.5,
    "fma": lambda x, y, z: x * y + z,
    "exp": Scalar.exp,
    "expm1": lambda x: x.exp() - 1,
    "log": Scalar.log_abs,
    "log1p": lambda x: (1 + x).log_abs(),
    "log1m": lambda x: (1 - x).log_abs(),
    "log1p_exp": lambda x: (1 + x.exp()).log_abs(),
    "logit": lambda x: (x / (1 - x)).log_abs(),
    "inv_logit": Scalar.inv_logit,
    "tanh": Scalar.tanh,
}


def scalar_program(
    tape: Tape, parameters: Sequence[Variable], positions: Mapping[str, Any], nodes: Ids
) -> tuple[ScalarProgram, Any]:
    """A program, and its step for each of `nodes`. `positions` are those of each parameter's coordinates.

    Raises `NoFormError` if it would be long, or pass through a function that has no step.
    """
    translator = _Translator(tape, parameters, positions)
    steps = [translator.scalar(node).step for node in nodes.tolist()]
    return translator.program, np.array(steps, np.int64)


class _Translator:
    def __init__(self, tape: Tape, parameters: Sequence[Variable], positions: Mapping[str, Any]) -> None:
        self.program, self._tape, self._positions = ScalarProgram(), tape, positions
        self._parameters = [each for each in parameters if each.ids.size]
        self._known: dict[int, Scalar] = {}
        self._matrices: dict[tuple[int, int], Any] = {}
        self._depth = 0

    def scalar(self, node: int) -> Scalar:
        tape, node = self._tape, int(self._tape.origin[node])
        if not tape.flags[node] & VARIES:
            return self.program.constant(tape.value[node])
        if node not in self._known:
            self._depth += 1
            if len(self.program.steps) > _MOST_STEPS or self._depth > _MOST_STEPS // 50:
                raise NoFormError("its hyperparameters pass through too many steps")
            block = tape.block_of(node)
            self._known[node] = self._made(block, node - block.start)
            self._depth -= 1
        return self._known[node]

    def _members(self, node: int) -> list[Scalar]:
        block = self._tape.block_of(node)
        return list(map(self.scalar, block.subset(np.array([node - block.start])).operands[0]))

    def _made(self, block: Block, row: int) -> Scalar:
        zero = self.program.constant(0.0)
        if block.op == "parameter":
            return self._element(block.start + row)
        if block.op == "sum":
            return sum(self._members(block.start + row), zero)
        operands = [int(each[row]) for each in block.operands]
        if block.op == "dot":
            return sum(map(operator.mul, *map(self._members, operands)), zero)
        if block.op in _OPERATIONS:
            return _OPERATIONS[block.op](*map(self.scalar, operands))
        if block.op == "call" and operands and block.positions is not None:
            if (key := (id(block.detail), operands[0])) not in self._matrices:
                self._matrices[key] = self._call(block.detail, operands[0])
            return zero + self._matrices[key].flat[block.positions[row]]  # type: ignore[no-any-return]
        raise NoFormError(f"its hyperparameters pass through `{block.op}`")

    def _call(self, call: Any, argument: int) -> Any:
        name = "precision" if isinstance(call, Inverse) else call.call.name
        if (
            name not in ("precision", "inverse_spd", "cholesky_decompose")
            or max(call.shapes[0]) > _LARGEST_MATRIX
        ):
            raise NoFormError(f"its hyperparameters pass through `{name}`")
        matrix = np.array(self._members(argument), object).reshape(call.shapes[0])
        factor = matrix if name == "precision" and call.is_factor else _cholesky(matrix)
        if name == "cholesky_decompose":
            return factor
        inverse = _lower_inverse(factor)
        return inverse.T @ inverse

    def _element(self, node: int) -> Scalar:
        parameter = next(each for each in self._parameters if each.ids.flat[0] <= node <= each.ids.flat[-1])
        at, positions = node - int(parameter.ids.flat[0]), self._positions[parameter.name]
        if not parameter.rank:
            return self._bounded(parameter, at, self.program.coordinate(positions.flat[at]))
        shape = parameter.ids.shape[-parameter.rank :]
        if parameter.keyword not in _TRANSFORMS or prod(shape) > _LARGEST_MATRIX**2:
            raise NoFormError(f"it depends on the {parameter.keyword} `{parameter.name}`")
        unit = at // prod(shape)
        free = positions.reshape(parameter.ids.size // prod(shape), -1)[unit]
        elements = _TRANSFORMS[parameter.keyword](list(map(self.program.coordinate, free)), shape)
        for own, element in zip(parameter.units[unit].tolist(), np.ravel(elements), strict=True):
            self._known[own] = self.program.constant(0.0) + element
        return self._known[node]

    def _bounded(self, parameter: Variable, at: int, free: Scalar) -> Scalar:
        lower, upper = (self.scalar(each.flat[at]) for each in (parameter.lower, parameter.upper))
        if lower.constant != -np.inf:
            return lower + (free.exp() if upper.constant == np.inf else (upper - lower) * free.inv_logit())
        if upper.constant != np.inf:
            return upper - free.exp()
        if parameter.multiplier is not None:
            free *= self.scalar(parameter.multiplier.flat[at])
        return free if parameter.offset is None else free + self.scalar(parameter.offset.flat[at])


def _cholesky(matrix: Any) -> Any:
    factor = np.zeros(matrix.shape, object)
    for i, j in zip(*np.tril_indices(len(matrix)), strict=True):
        left = matrix[i, j] - sum(factor[i, :j] * factor[j, :j])
        factor[i, j] = left**0.5 if i == j else left / factor[j, j]
    return factor


def _lower_inverse(factor: Any) -> Any:
    inverse = np.zeros(factor.shape, object)
    for i, j in zip(*np.tril_indices(len(factor)), strict=True):
        inverse[i, j] = (float(i == j) - sum(factor[i, j:i] * inverse[j:i, j])) * factor[i, i] ** -1
    return inverse


def _correlation_factor(free: Sequence[Scalar], size: int, by_column: bool) -> Any:
    partial, factor = np.zeros((size, size), object), np.zeros((size, size), object)
    partial[np.triu_indices(size, 1)[::-1] if by_column else np.tril_indices(size, -1)] = free
    for i in range(size):
        left: Any = 1.0
        for j, y in enumerate(partial[i, :i]):
            factor[i, j] = y.tanh() * left
            left *= 2 * (y.exp() + (-y).exp()) ** -1
        factor[i, i] = left
    return factor


def _covariance_factor(free: Sequence[Scalar], shape: Sequence[int]) -> Any:
    factor = np.zeros(shape, object)
    for i, j, y in zip(*np.tril_indices(shape[0], 0, shape[1]), free, strict=True):
        factor[i, j] = y.exp() if i == j else y
    return factor


def _summing_to_zero(free: Sequence[Scalar]) -> list[Any]:
    """Helmert's contrasts."""
    scaled = [y / (k * (k + 1)) ** 0.5 for k, y in enumerate(free, 1)]
    later = list(accumulate(reversed(scaled), initial=0.0))[::-1]
    return [later[0], *(later[k] - k * y for k, y in enumerate(scaled, 1))]


def _simplex(free: Sequence[Scalar]) -> list[Any]:
    weights = [each.exp() for each in _summing_to_zero(free)] if free else [1.0]
    total = sum(weights)
    return [each / total for each in weights]


def _squared(factor: Any) -> Any:
    return factor @ factor.T


_TRANSFORMS: dict[str, Callable[[list[Scalar], tuple[int, ...]], Any]] = {
    "ordered": lambda free, _: list(accumulate([free[0], *(y.exp() for y in free[1:])])),
    "positive_ordered": lambda free, _: list(accumulate(y.exp() for y in free)),
    "sum_to_zero_vector": lambda free, _: _summing_to_zero(free),
    "simplex": lambda free, _: _simplex(free),
    "cholesky_factor_corr": lambda free, shape: _correlation_factor(free, shape[0], False),
    "corr_matrix": lambda free, shape: _squared(_correlation_factor(free, shape[0], True)),
    "cholesky_factor_cov": _covariance_factor,
    "cov_matrix": lambda free, shape: _squared(_covariance_factor(free, shape)),
}
