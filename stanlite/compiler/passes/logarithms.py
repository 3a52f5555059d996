"""Takes out of a loop's body the logarithms that are only summed, since that of a product serves for all."""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

from stanlite.compiler import ir
from stanlite.compiler.builder import Builder
from stanlite.compiler.ir import Atom, Block, Stmt, Var
from stanlite.library.entries import Primitive, Scalar
from stanlite.syntax.types import REAL
from stanlite_runtime import elementary, stretches

_LINEAR = ("+", "-", "*", "negate")
_ANY = Primitive("weighted_logs", {}, REAL, (), stretches.weighted_logs)
_OF_FRACTIONS = Primitive("weighted_logs_of_fractions", {}, REAL, (), stretches.weighted_logs_of_fractions)
# By routine, since a value that must round as Stan's does has another under the same name.
_SUMS: dict[object, tuple[Primitive, int]] = {
    elementary.log: (_ANY, 0),
    elementary.log1p: (_ANY, 1),
    elementary.log1p_of_fraction: (_OF_FRACTIONS, 1),
}


class Pool(NamedTuple):
    """Each pass owes `total` `sign` * `weight` * log(`shift` + `argument`). The variables are cells."""

    total: Var
    primitive: Primitive
    shift: int
    sign: float
    argument: Var
    weight: Var


def pool_logarithms(body: Block, reads: Mapping[Var, int]) -> tuple[Block, list[Pool]]:
    pooler = _Pooler(body, reads)
    body = pooler.without_replaced(pooler.block(body))
    neutral: Block = [ir.Write(pool.argument, 1.0 - pool.shift) for pool in pooler.pools]
    return [*neutral, *(ir.Write(pool.weight, 0.0) for pool in pooler.pools), *body], pooler.pools


class _Pooler:
    def __init__(self, body: Block, reads: Mapping[Var, int]) -> None:
        inside = list(ir.walk(body))
        self._inspected = {
            s.cell for s in inside if isinstance(s, ir.Read | ir.Update) and not ir.is_free_sum(s)
        }
        # The values that are linear in a logarithm, by steps that nothing else reads.
        self._linear: dict[Atom, ir.Let] = {}
        for stmt in inside:
            if isinstance(stmt, ir.Let) and reads[stmt.var] == 1:
                is_step = stmt.op in _LINEAR and not self._linear.keys().isdisjoint(stmt.args)
                if is_step or (isinstance(stmt.op, Scalar) and stmt.op.routine in _SUMS):
                    self._linear[stmt.var] = stmt
        self.pools: list[Pool] = []
        self._replaced: set[Stmt] = set()

    def block(self, block: Block) -> Block:
        build = Builder()
        for stmt in block:
            build.span = stmt.span
            if isinstance(stmt, ir.Add) and stmt.value in self._linear and stmt.cell not in self._inspected:
                if (rest := self._rest(build, stmt.value, 1.0, 1.0, stmt.cell)) is not None:
                    build.emit(replace(stmt, value=rest))
            else:
                build.emit(stmt.with_blocks([self.block(inner) for inner in stmt.blocks]))
        return build.block

    def without_replaced(self, block: Block) -> Block:
        return [s.with_blocks(map(self.without_replaced, s.blocks)) for s in block if s not in self._replaced]

    def _rest(self, build: Builder, value: Atom, sign: float, weight: Atom, total: Var) -> Atom | None:
        """What is left of `value` once its logarithms have gone to pools."""
        if (stmt := self._linear.get(value)) is None:
            return value
        self._replaced.add(stmt)
        match stmt.op, stmt.args:
            case Scalar(routine=routine), (argument,):
                self.pools.append(
                    pool := Pool(total, *_SUMS[routine], sign, Var("factor", True), Var("power", True))
                )
                build.emit(ir.Write(pool.argument, build.real(argument)))
                build.emit(ir.Write(pool.weight, weight))
                return None
            case "negate", (a,):
                rest = self._rest(build, a, -sign, weight, total)
                return None if rest is None else build.let("negate", rest)
            case "*", (a, b):
                a, b = (a, b) if a in self._linear else (b, a)
                rest = self._rest(build, a, sign, build.multiply(weight, b), total)
                return None if rest is None else build.multiply(rest, b)
        a, b = stmt.args
        first = self._rest(build, a, sign, weight, total)
        second = self._rest(build, b, sign if stmt.op == "+" else -sign, weight, total)
        if second is None:
            return first
        if first is None:
            return second if stmt.op == "+" else build.let("negate", second)
        return build.let(stmt.op, first, second)
