"""The ways to draw leaves whose parents are known. Each step serves many leaves, in all the draws of a batch."""

from dataclasses import dataclass
from math import prod
from typing import Any, Protocol

import numpy as np

from stanlite.library.entries import Distribution
from stanlite.protocols import FloatArray
from stanlite.structure.ancestral import joint_variates, scalar_variates
from stanlite.structure.ancestral.batch import Batch, Function, Obstacle
from stanlite.structure.ancestral.inversion import Monotone, log_slopes
from stanlite.structure.tape import scalars
from stanlite.structure.tape.nodes import Block, Ids


class Step(Protocol):
    def run(self, batch: Batch) -> None: ...


@dataclass(frozen=True, slots=True)
class Compute:
    blocks: list[tuple[Ids, Block]]

    def run(self, batch: Batch) -> None:
        batch.compute(self.blocks)


@dataclass(frozen=True, slots=True)
class Transformed:
    """Variates that are functions of their leaves. `function` gives the variates, and then their carriers."""

    function: Function
    is_shift: bool


class _Inverse:
    """From values of the variates to those of their leaves, in one batch."""

    def __init__(self, batch: Batch, transformed: Transformed, low: FloatArray, high: FloatArray) -> None:
        self._batch, self._function = batch, transformed.function
        self._count, self._monotone = len(self._function.leaves), None
        low, high = (np.broadcast_to(each, (self._count, batch.columns)) for each in (low, high))
        if is_shift := transformed.is_shift:
            self._offset = self._variates(np.zeros((*low.shape, 1)))[..., 0]
            step = 1 + np.abs(self._offset)
            slopes = (self._variates(step[..., None])[..., 0] - self._offset) / step
            self._sign = np.sign(slopes)
            is_shift = (np.abs(slopes - self._sign) > 1e-6).mean(
                1
            ).max() < 0.5  # A few may be lost to rounding.
        if is_shift:
            ends = [self._offset + self._sign * each for each in (low, high)]
            self.range = np.minimum(*ends), np.maximum(*ends)
            return
        self._monotone = Monotone(self._variates, low, high)
        if not self._monotone.is_monotone:
            raise Obstacle(
                "its variate does not determine the value that it is made from", self._function.leaves
            )
        self.range = self._monotone.range

    def _variates(self, x: FloatArray) -> FloatArray:
        return self._batch.tried(self._function, x)[: self._count]

    def __call__(self, variates: FloatArray, chosen: Any) -> FloatArray:
        if self._monotone is None:
            found = (variates - self._offset) * self._sign
        else:
            found = self._monotone.inverse(variates)
            logs = log_slopes(
                lambda x: self._batch.tried(self._function, x[: self._count]), np.tile(found, (2, 1))
            )
            slopes, stretches = np.where(chosen, logs.reshape(2, *found.shape), 0.0).sum(1)
            self._batch.log_mass -= slopes
            self._batch.log_stretch += stretches
            self._batch.error += 1e-6 * self._count
        return np.asarray(found)


@dataclass(frozen=True, slots=True)
class FromFamily:
    """Each of the `densities` in `block` draws its leaves, which are a row of `leaves` for a multivariate family.

    If they are `mixed`, it does so only in the draws where it was chosen. Only a univariate family heeds the bounds.
    """

    densities: Ids
    block: Block
    leaves: Ids
    lower: Ids
    upper: Ids
    is_mixed: bool
    transformed: Transformed | None

    def run(self, batch: Batch) -> None:
        chosen = batch.marks[batch.mark_of(self.densities)] > 0 if self.is_mixed else None
        if chosen is not None and not chosen.any():
            return
        family = self.block.family
        found = self._scalars(batch, family, chosen) if isinstance(family, Distribution) else None
        batch.write(self.leaves, self._joint(batch, chosen) if found is None else found, chosen)

    def _scalars(self, batch: Batch, family: Distribution, chosen: Any) -> FloatArray:
        args, count = [batch.read(each) for each in self.block.operands[1:]], len(family.params)
        low, high = batch.read(self.lower), batch.read(self.upper)
        shape, is_int = (len(self.leaves), batch.columns), family.variate.type.is_int
        if inverse := self.transformed and _Inverse(batch, self.transformed, low, high):
            low, high = inverse.range
        if len(args) > count:
            low, high = np.maximum(low, args[count]), np.minimum(high, args[count + 1])
        if chosen is None:
            found = scalar_variates.variates(family, args[:count], low, high, shape, batch.random)
        else:
            found = np.full(shape, np.nan)
            start, end, *own = (np.broadcast_to(each, shape)[chosen] for each in (low, high, *args[:count]))
            found[chosen] = scalar_variates.variates(family, own, start, end, start.shape, batch.random)
        if not inverse:
            return found
        chosen = True if chosen is None else chosen
        masses = scalars.log_window(family, low - is_int, high, args[:count])
        if len(args) > count:
            masses = masses - scalars.log_window(family, args[count] - is_int, args[count + 1], args[:count])
        batch.log_mass += np.where(chosen, masses, 0.0).sum(0)
        return inverse(found, chosen)

    def _joint(self, batch: Batch, chosen: Any) -> FloatArray:
        block, tape = self.block, batch.tape
        assert block.family is not None
        args = []
        for operand, shape in zip(block.operands[1:], block.detail.shapes[1:], strict=True):
            own = operand[:1] if (operand == operand[0]).all() else operand
            nodes = tape.members(own, prod(shape)).reshape(len(own), *shape) if shape else own
            args.append(np.moveaxis(batch.read(nodes), -1, 1))
        if block.family.name in joint_variates.GIVEN_TOTAL:
            args.append(tape.value[self.leaves].sum(1, keepdims=True).astype(np.int64))
        shape = (len(self.leaves), batch.columns, *block.detail.shapes[0])
        found = joint_variates.FAMILIES[block.family.name](batch.random, shape, *args)
        found = np.broadcast_to(found, shape).reshape(*shape[:2], -1).swapaxes(1, 2)
        if self.transformed is None:
            return np.asarray(found)
        chosen = True if chosen is None else np.repeat(chosen, self.leaves.shape[1], 0)
        inverse = _Inverse(batch, self.transformed, np.full(1, -np.inf), np.full(1, np.inf))
        targets = found.reshape(-1, batch.columns)
        values = inverse(targets, chosen)
        # Each was solved for alone, which is wrong if one reads another's leaf.
        reached = batch.tried(self.transformed.function, values[..., None])[: len(values), :, 0]
        if (np.abs(reached - targets) > 1e-6 * (1 + np.abs(targets) + np.abs(values))).any():
            raise Obstacle("each element of its variate is made from several values", self.leaves.ravel())
        return values.reshape(found.shape)


@dataclass(frozen=True, slots=True)
class Uniform:
    leaves: Ids
    lower: Ids
    upper: Ids

    def run(self, batch: Batch) -> None:
        low, high = batch.read(self.lower), batch.read(self.upper)
        found = low + (high - low) * batch.random.random((len(self.leaves), batch.columns))
        batch.write(self.leaves, scalar_variates.inside(found, low, high))


@dataclass(frozen=True, slots=True)
class Structured:
    """Each row of `leaves` is one value of a structured type.

    Ordered and zero-sum vectors have been drawn element by element from one law. The other types are flat.
    """

    keyword: str
    leaves: Ids

    def run(self, batch: Batch) -> None:
        if self.keyword.endswith("ordered"):
            found = np.sort(batch.read(self.leaves), 1)
        elif self.keyword == "sum_to_zero_vector":
            found = batch.read(self.leaves)
            found = found - found.mean(1, keepdims=True)
        else:
            shape = len(self.leaves), batch.columns, self.leaves.shape[1]
            found = joint_variates.flat(self.keyword, batch.random, shape).swapaxes(1, 2)
        batch.write(self.leaves, found)


@dataclass(frozen=True, slots=True)
class RequireOnce:
    """Mixtures and branches must have drawn each of these leaves once. Where their weights failed it stays NaN."""

    leaves: Ids

    def run(self, batch: Batch) -> None:
        counts = batch.marks[batch.mark_of(self.leaves)]
        if (is_wrong := ((counts != 1) & ~np.isnan(batch.log_mass)).any(1)).any():
            problem = "more than one density" if counts.max() > 1 else "no density"
            raise Obstacle(f"in some draws a value has {problem}", self.leaves[is_wrong])
