"""Spares logarithms that undo a transform, as in the density of a positive scale or of a probability.

It changes a result by 1e-13 at most, absolutely. So only those on their way into terms are changed.
The reciprocal of an exponential keeps its value, and gets a derivative that needs no division.
"""

import math

from stanlite.compiler import ir
from stanlite.compiler.analysis import reached
from stanlite.compiler.builder import Builder
from stanlite.compiler.ir import Atom, Block, Var
from stanlite.compiler.passes.copies import renamed
from stanlite.compiler.passes.slopes import call, with_slopes
from stanlite.library.entries import Scalar

_LARGEST_ODDS = 6.0  # Beyond them the rounding of a chance shows in Stan's log(1 - chance), by over 1e-13.
_PASSING_ON = ("+", "-", "*", "negate", "select", "times_or_zero", "log_sum_exp")


def cancel_inverses(block: Block) -> Block:
    return _Canceller(block).rewritten()


def _name(stmt: ir.Let) -> str:
    return stmt.op.name if isinstance(stmt.op, Scalar) else stmt.op


class _Canceller:
    def __init__(self, block: Block) -> None:
        self._block = block
        self._origins: dict[Atom, ir.Definition] = {}
        self._names: dict[Var, Atom] = {}
        edges, inspected = [], []
        for stmt in ir.walk(block):
            reads = ir.variables(stmt.reads)
            if isinstance(stmt, ir.Definition):
                self._origins[stmt.var] = stmt
            if isinstance(stmt, ir.Read | ir.Update) or (
                isinstance(stmt, ir.Let) and _name(stmt) in _PASSING_ON
            ):
                edges += [(stmt.writes[0], var) for var in reads]
            elif not isinstance(stmt, ir.Term):
                inspected += reads
        self._inspected = reached(inspected, edges)

    def rewritten(self) -> Block:
        block = self._visit(self._block, False)
        return renamed(block, self._names) if self._names else self._block

    def _visit(self, block: Block, in_loop: bool) -> Block:
        result: Block = []
        for stmt in block:
            if isinstance(stmt, ir.Let) and (stmt.op == "/" or isinstance(stmt.op, Scalar)):
                build = Builder(stmt.span)
                if (value := self._cheaper(build, stmt, in_loop)) is not None:
                    self._names[stmt.var] = self._names.get(value, value) if isinstance(value, Var) else value
                    result += build.block
                    continue
            inside = in_loop or isinstance(stmt, ir.Loop)
            result.append(stmt.with_blocks([self._visit(inner, inside) for inner in stmt.blocks]))
        return result

    def _argument(self, value: Atom, name: str) -> Atom | None:
        """What this function was applied to, if it gave `value`."""
        origin = self._origins.get(value)
        return origin.args[0] if isinstance(origin, ir.Let) and _name(origin) == name else None

    def _log_odds(self, chance: Atom | None) -> Atom | None:
        """If `chance` is a parameter's. Where a program computes one, 1 - chance is to round as in Stan."""
        odds = None if chance is None else self._argument(chance, "inv_logit")
        return odds if odds is not None and self._is_coordinate(odds) else None

    def _signed(self, less: Atom) -> Atom | None:
        """The coordinate y, if `less` is -|y| as the Jacobian of an interval writes it: -((1 - 2 (y < 0)) y)."""
        match self._tree(less, 6):
            case ("negate", ("*", ("-", 1.0, ("real", ("*", ("<", Var() as y, 0.0), 2))), same)) if same is y:
                return y if self._is_coordinate(y) else None
        return None

    def _tree(self, value: Atom, depth: int) -> object:
        origin = self._origins.get(value)
        if not (depth and isinstance(origin, ir.Let)):
            return value
        return (_name(origin), *(self._tree(arg, depth - 1) for arg in origin.args))

    def _is_coordinate(self, value: Atom) -> bool:
        return isinstance(origin := self._origins.get(value), ir.Load) and origin.buffer is ir.POINT

    def _cheaper(self, build: Builder, stmt: ir.Let, in_loop: bool) -> Atom | None:
        match _name(stmt), stmt.args:
            case "/", (1.0, power) if (exponent := self._argument(power, "exp")) is not None:
                inverse = build.let("/", 1.0, power)
                return with_slopes(build, inverse, {exponent: build.let("negate", inverse)})
            case _ if stmt.var in self._inspected:
                pass
            case "times_or_zero", (float(weight), value):
                return build.multiply(value, weight) if weight else 0.0
            case "log", (power,) if (exponent := self._argument(power, "exp")) is not None:
                value = _infinite_at(build, power, 0.0, -math.inf, exponent)
                value = _infinite_at(build, power, math.inf, math.inf, value)
                return with_slopes(build, value, {exponent: 1.0})
            case ("log", (chance,)) | ("log_chance", (1, chance)) if odds := self._log_odds(chance):
                return _log_chance(build, odds, chance, of_success=True)
            case "log_chance", (0, chance) if odds := self._log_odds(chance):
                return _log_chance(build, odds, chance, of_success=False)
            case "log1p" | "unchecked_log1p", (x,) if odds := self._log_odds(self._argument(x, "negate")):
                return _log_chance(build, odds, call(build, "inv_logit", odds), of_success=False)
            case "log1p_exp", (less,) if not in_loop and (odds := self._signed(less)):
                lesser = _lesser_chance(build, odds, call(build, "inv_logit", odds))
                return with_slopes(build, build.let("negate", _log1m(build, lesser)), {less: lesser})
        return None


def _infinite_at(build: Builder, argument: Atom, edge: float, infinity: float, value: Atom) -> Atom:
    """Where the transform has rounded to an edge, the logarithm is infinite as Stan's is."""
    return build.let("select", build.let("==", argument, edge), infinity, value)


def _lesser_chance(build: Builder, odds: Atom, chance: Atom) -> Atom:
    return build.let("select", build.let("<", odds, 0.0), chance, build.let("-", 1.0, chance))


def _log1m(build: Builder, value: Atom) -> Atom:
    return call(build, "unchecked_log1p", build.let("negate", value))


def _log_chance(build: Builder, odds: Atom, chance: Atom, of_success: bool) -> Atom:
    """log(chance) or log(1 - chance). Both, and the Jacobian, come from one logarithm."""
    signed = odds if of_success else build.let("negate", odds)
    shortfall = build.let("select", build.let("<", signed, 0.0), signed, 0.0)
    value = build.add(_log1m(build, _lesser_chance(build, odds, chance)), shortfall)
    if of_success:
        value = _infinite_at(build, chance, 0.0, -math.inf, value)
    else:
        cell = build.cell("log_chance", value)
        with build.when(build.let(">", odds, _LARGEST_ODDS)):
            build.emit(ir.Write(cell, call(build, "log", build.let("-", 1.0, chance))))
        value = build.read(cell)
    slope = build.let("-", 1.0, chance) if of_success else build.let("negate", chance)
    return with_slopes(build, value, {odds: slope})
