"""Gathers the unchanging factors of derivatives, and takes them out of a loop's sums.

The chain rule multiplies by a weight, a constant and a scale in turn, on every pass. Here a derivative is held as a
factor times a rest, until something needs its value. Of the program's own values only a summand is taken apart, and
only to take a constant from it.
"""

from typing import NamedTuple

from stanlite.compiler import ir
from stanlite.compiler.analysis import written_in
from stanlite.compiler.builder import Builder, key_of
from stanlite.compiler.ir import Atom, Block, Var


class _Product(NamedTuple):
    factor: Atom
    rest: Atom


def factor_derivatives(block: Block) -> Block:
    return _Factorer(block).block(block, None)


def _derivatives(block: Block) -> set[Atom]:
    """The values that are multiples of a weight or of an adjoint."""
    found: set[Atom] = set()
    for stmt in ir.walk(block):
        match stmt:
            case ir.Load(var, buffer, _, adjoint) if adjoint or buffer is ir.WEIGHTS:
                found.add(var)
            case ir.Let(var, "+" | "-" | "*" | "/" | "negate" | "select", args) if not found.isdisjoint(args):
                found.update([var] if var.is_real else [])
    return found


class _Factorer:
    def __init__(self, block: Block) -> None:
        self._derivatives = _derivatives(block)

    def block(self, block: Block, loop: ir.For | None) -> Block:
        """`block` is the body of `loop`, if that is an innermost one. The result then replaces the loop."""
        build, before, after = Builder(), Builder(), Builder()
        changing = written_in([loop]) if loop else set()
        inspected = {
            s.cell
            for s in ir.walk(block if loop else [])
            if isinstance(s, ir.Read | ir.Update) and not ir.is_free_sum(s)
        }
        products: dict[Atom, _Product] = {}
        summands: dict[Atom, _Product] = {}
        sums: dict[Atom, Var] = {}

        def split(value: Atom) -> _Product:
            is_fixed = not isinstance(value, Var) or (loop is not None and value not in changing)
            return products.get(value) or (_Product(value, 1.0) if is_fixed else _Product(1.0, value))

        for stmt in block:
            build.span = before.span = after.span = stmt.span
            match stmt:
                case ir.Let(var, str(op), args) if var in self._derivatives:
                    parts = list(map(split, args))
                    has_factor = op == "negate" or any(part.factor != 1 for part in parts)
                    if has_factor and (product := _combined(build, before, op, parts)):
                        products[var] = product
                        is_negated = product.factor == -1
                        stmt = (
                            ir.Let(var, "negate", product[1:])
                            if is_negated
                            else ir.Let(var, "*", product[::-1])
                        )
                case ir.Let(var, "*", (value, float(constant))) if 1e-10 < abs(constant) < 1e10:
                    factor, rest = summands.get(value, (1.0, value))
                    summands[var] = _Product(before.multiply(factor, constant), rest)
                case ir.Add(cell, value, ordered=False) if loop and cell not in inspected:
                    factor, rest = products.get(value) or summands.get(value) or (1.0, value)
                    if factor != 1 and isinstance(rest, Var):
                        if rest not in sums:
                            sums[rest] = before.cell("total", 0.0)
                            build.emit(ir.Add(sums[rest], rest))
                        after.emit(ir.Add(cell, after.multiply(after.read(sums[rest]), factor)))
                        continue
                case ir.For(body) if not any(isinstance(inner, ir.Loop) for inner in ir.walk(body)):
                    build.block += self.block(body, stmt)
                    continue
            build.emit(stmt.with_blocks(self.block(inner, None) for inner in stmt.blocks))
        if loop is None:
            return build.block
        whole = Builder(loop.span)
        whole.block += [*before.block, loop.with_blocks([build.block])]
        # With no pass at all, an infinite factor would make NaN of a sum.
        whole.branch(whole.let("<", loop.start, loop.stop), after.block, [])
        return whole.block


def _combined(build: Builder, before: Builder, op: str, args: list[_Product]) -> _Product | None:
    match op, args:
        case "negate", [(factor, rest)]:
            return _Product(before.let("negate", factor), rest)
        case "*", [a, b]:
            return _Product(before.multiply(a.factor, b.factor), build.multiply(a.rest, b.rest))
        case "/", [a, (1.0, rest)]:
            return _Product(a.factor, build.let("/", a.rest, rest))
        case "+" | "-", [a, b] if key_of(a.rest) == key_of(b.rest):
            return _Product(before.let(op, a.factor, b.factor), a.rest)
        case "+" | "-", [a, b] if key_of(a.factor) == key_of(b.factor):
            return _Product(a.factor, build.let(op, a.rest, b.rest))
    return None
