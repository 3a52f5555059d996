"""Densities and Jacobians as symbols, and the record of a prior that they go into."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from stanlite.structure.symbolic_values import Operations, UnreadableError, as_scalar, scalars_in
from stanlite.structure.symbols import INF, Scalar, Sum, Symbol
from stanlite.syntax import ast


@dataclass(frozen=True, slots=True)
class Group:
    """Elements that a structured type ties together: one simplex or matrix, in row order."""

    declaration: ast.Declare
    keyword: str
    shape: tuple[int, ...]
    elements: tuple[Symbol, ...]


@dataclass(frozen=True, slots=True)
class Joint:
    """What a multivariate, or a user's, density is the density of."""

    variate: tuple[Scalar, ...]
    user_defined: bool


@dataclass(slots=True)
class PriorTerms:
    """The log prior as a sum. A univariate "density" symbol has its variate, then its parameters."""

    operations: Operations
    total: Sum
    bounds: dict[Symbol, tuple[Scalar, Scalar]] = field(default_factory=dict)  # Of every element.
    groups: list[Group] = field(default_factory=list)
    joints: dict[Symbol, Joint] = field(default_factory=dict)
    truncations: dict[Symbol, tuple[Scalar, Scalar]] = field(default_factory=dict)
    checks: list[tuple[ast.Declare, Scalar, Scalar, Scalar]] = field(default_factory=list)  # Value, bounds.


class Densities:
    def __init__(self, terms: PriorTerms) -> None:
        self.terms, self.operations, self.formulas = terms, terms.operations, terms.operations.formulas

    def transformed(self, call: ast.Call, values: list[Any]) -> Any:
        """A built-in `_jacobian` function."""
        apply, stem = self.formulas.apply, call.name.removesuffix("_jacobian")
        has_shape = isinstance(values[0], np.ndarray) or not call.args[0].type.rank
        if (
            stem not in ("lower_bound", "upper_bound", "lower_upper_bound", "offset_multiplier")
            or not has_shape
        ):
            raise UnreadableError(f"`{call.name}` changes the variables of the prior", call.span)

        def on_scalars(free: Scalar, first: Scalar, second: Scalar = INF) -> Scalar:
            low, high = (-INF, first) if stem == "upper_bound" else (first, second)
            if stem == "offset_multiplier":
                value, slope = apply("+", first, apply("*", second, free)), second
            elif low == -INF and high == INF:
                value, slope = free, 1.0
            elif low == -INF or high == INF:
                slope = apply("exp", free)
                value = apply("+", low, slope) if high == INF else apply("-", high, slope)
            else:
                share = apply("inv_logit", free)
                above = apply("*", apply("-", high, low), share)
                value, slope = apply("+", low, above), apply("*", above, apply("-", 1.0, share))
            self.terms.total.add(apply("log", slope), span=call.span)
            return value

        operands = self.operations.aligned(values, [argument.type for argument in call.args], call.span)
        return self.operations.elementwise(on_scalars, operands)

    def univariate(self, call: ast.Call, family: str, values: list[Any]) -> Scalar:
        kinds, suffix = [argument.type for argument in call.args], call.name.rpartition("_")[2]
        values = self.operations.aligned(values, kinds, call.span)
        if any(kind.rank and isinstance(value, Symbol) for value, kind in zip(values, kinds, strict=True)):
            is_cdf = suffix.endswith("cdf")
            return (
                self.operations.opaque("", values) if is_cdf else self.joint(call, "", values[0], values[1:])
            )

        def term(*args: Scalar) -> Scalar:
            if suffix.endswith("cdf"):
                return self.formulas.shared("lcdf" if suffix == "cdf" else suffix, args, family, call.span)
            return self.formulas.new("density", args, family, call.span)

        total = self.formulas.shared("total", tuple(scalars_in(self.operations.elementwise(term, values))))
        return self.formulas.apply("exp", total) if suffix == "cdf" else total

    def regression(self, call: ast.Call, values: list[Any]) -> Scalar:
        """`normal_id_glm` with a design matrix, as the normal densities that it stands for."""
        variate, design, intercept, slopes, scale = values
        predictor = self.operations.opaque("fma", (design, slopes, intercept))
        location = self.operations.spread(predictor, (len(design),))
        normal = replace(call, args=(call.args[0], call.args[1], call.args[4]))
        return self.univariate(normal, "normal", [variate, location, scale])

    def multivariate(self, call: ast.Call, family: str, values: list[Any]) -> Scalar:
        """One density for each vector, where the arguments are arrays of them."""
        arrays = [argument.type.dims == 1 and argument.type.matrix_rank == 1 for argument in call.args]
        if not any(arrays):
            return self.joint(call, family, values[0], values[1:])
        counts = {
            len(v) for v, many in zip(values, arrays, strict=True) if many and isinstance(v, np.ndarray)
        }
        if len(counts) != 1 or not isinstance(values[0], np.ndarray):
            return self.joint(call, "", values[0], values[1:])
        splits = [many and isinstance(value, np.ndarray) for value, many in zip(values, arrays, strict=True)]
        common = self.operations.opaque(
            "given", [v for v, split in zip(values[1:], splits[1:], strict=True) if not split]
        )
        terms = []
        for i in range(counts.pop()):
            given = [value[i] for value, split in zip(values[1:], splits[1:], strict=True) if split]
            terms.append(self.joint(call, family, values[0][i] if splits[0] else values[0], [common, *given]))
        return self.formulas.new("total", terms)

    def joint(self, call: ast.Call, family: str, variate: Any, given: Sequence[Any]) -> Symbol:
        """A density whose symbol has what it is given, as one opaque value, and then its variate."""
        items = tuple(as_scalar(item) for item in scalars_in(variate) if not isinstance(item, complex))
        symbol = self.formulas.new(
            "density", (self.operations.opaque("given", given), *items), family, call.span
        )
        self.terms.joints[symbol] = Joint(items, call.user_defined)
        return symbol
