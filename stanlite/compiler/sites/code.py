"""Generates a site's kernels: its scalar code, differentiated as each needs, inside a loop over rows and columns.

For derivatives a row is a value of the hyperparameters, and a column a site.
For lanes a row is a site, and a column a lane.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

from stanlite.compiler import ir
from stanlite.compiler.analysis import written_in
from stanlite.compiler.autodiff.expansions import with_expansions
from stanlite.compiler.autodiff.reverse import differentiate_term
from stanlite.compiler.autodiff.tangents import along, require_slopes
from stanlite.compiler.builder import Builder
from stanlite.compiler.higher_order.calls import DISPATCH
from stanlite.compiler.ir import Atom, Block, Var
from stanlite.compiler.lowering import inlining
from stanlite.compiler.lowering.call_graph import CallGraph
from stanlite.compiler.lowering.frames import Argument, Frame, Unit
from stanlite.compiler.lowering.inputs import bind_inputs
from stanlite.compiler.lowering.values import as_atom
from stanlite.compiler.passes.simplify import simplify
from stanlite.compiler.pipeline import module_text
from stanlite.compiler.sites.straight import in_scalars, is_straight, predicated, with_ints_as_reals
from stanlite.errors import UnsupportedError
from stanlite.syntax import ast

KINDS = ("predictor", "coefficient", "shared", "data")
TABLE = "table"
# The ints that a kernel is given: the rows and columns to run, the number of sites, and each array's offset.
FIRST_ROW, LAST_ROW, FIRST_COLUMN, LAST_COLUMN, SITES, ARRAYS = range(6)
TABLES = ARRAYS + 9  # Where the header of the tables starts.

_START = '''
def kernel(context: int, point: Reals, weights: Reals, gradient: Reals, terms: Reals) -> int:
    """`weights` starts with the first site, and the numbers of rows and columns."""
    S = ints_at(context)
    I = ints_at(S[INTS])
    rows, columns = int(weights[1]), int(weights[2])'''
_ALL_AT_ONCE = f"""{_START}
    I[{FIRST_ROW}], I[{LAST_ROW}], I[{FIRST_COLUMN}], I[{LAST_COLUMN}] = 0, rows, 0, columns
    return run(reals_at(S[REALS]), I, reals_at(S[ADJOINTS]), S, point, weights, gradient, terms)
"""
# A row that fails is run again column by column.
_ROW_BY_ROW = f"""
def attempt(S: Ints, point: Reals, weights: Reals, gradient: Reals, terms: Reals) -> int:
    while True:
        R, I, G = reals_at(S[REALS]), ints_at(S[INTS]), reals_at(S[ADJOINTS])
        status = run(R, I, G, S, point, weights, gradient, terms)
        if status != FULL:
            return status
        if notify(S, GROW, 0, 0) != OK:
            return FATAL

{_START}
    for row in range(rows):
        I[{FIRST_ROW}], I[{LAST_ROW}], I[{FIRST_COLUMN}], I[{LAST_COLUMN}] = row, row + 1, 0, columns
        if attempt(S, point, weights, gradient, terms) != OK:
            for column in range(columns):
                I[{FIRST_COLUMN}], I[{LAST_COLUMN}] = column, column + 1
                if attempt(S, point, weights, gradient, terms) != OK:
                    terms[row * columns + column] = -INF
    return OK
"""


@dataclass(frozen=True, slots=True)
class SiteCode:
    text: str
    skips_failures: bool  # Whether a site that fails leaves its derivatives unwritten.


class _Body:
    """A site's code for one observation. The variables of its arguments are for the loops around it to define."""

    def __init__(
        self,
        functions: Sequence[ast.Function],
        kinds: Sequence[str],
        varying: Sequence[str],
        smooth: bool = True,
    ) -> None:
        """Arguments of the kinds that are `varying` count as parameters. `smooth` code is to be differentiated."""
        site, unit = (
            functions[-1],
            Unit(DISPATCH, CallGraph(functions, functions[-1:]), is_hot=True, is_silent=True),
        )
        self.given: dict[str, list[Var]] = {kind: [] for kind in KINDS}
        args, frame = [], Frame(unit)
        named = [each for each, kind in zip(site.arguments, kinds, strict=True) if kind == TABLE]
        bind_inputs(frame, {each.name: (each.type, ()) for each in named}, TABLES)
        for argument, kind in zip(site.arguments, kinds, strict=True):
            if kind == TABLE:
                args.append(Argument(frame.variables[argument.name].value, argument.type, False))
                continue
            self.given[kind].append(var := Var(argument.name, True))
            atom = unit.build.let("whole", var) if argument.type.is_int else var
            args.append(Argument(atom, argument.type, kind in varying))
        value = inlining.inline(Frame(unit, drops_constants=True, callers=(site,)), site, args)
        unit.build.emit(ir.Keep(as_atom(value)))
        if any(isinstance(stmt, ir.Term) for stmt in ir.walk(unit.build.block)):
            raise UnsupportedError("a site cannot add to the target", site.span.location)
        block = unit.build.block
        if smooth:  # Now, since an expansion may bring loops.
            block, _ = with_expansions(block, [ir.Term(0, as_atom(value))], *self.given["predictor"])
        self.block = in_scalars(block)
        self.is_straight = is_straight(self.block)
        self.valid: Atom = 1
        if self.is_straight:
            cell, self.valid = Var("valid", False), Var("valid", False)
            *computation, kept = self.block
            self.block = [
                ir.Write(cell, 1),
                *computation,
                ir.Read(self.valid, cell),
                kept,
                ir.Keep(self.valid),
            ]
            self.block = predicated(self.block, cell, set(self.given["predictor"]))
            self.valid = self.block.pop().reads[0]
        self.value = self.block.pop().reads[0]

    def tidy(self, *wanted: Atom) -> list[Atom]:
        """Simplifies the code, and gives what `wanted` have become."""
        kept = (self.value, self.valid, *wanted)
        block = [*self.block, *map(ir.Keep, kept)]
        if self.is_straight:
            block = predicated(block, Var("", False), set(self.given["predictor"]))
        block = simplify(block)
        self.block = block[: -len(kept)]
        self.value, self.valid, *wanted_now = (stmt.reads[0] for stmt in block[-len(kept) :])
        return wanted_now

    def differentiate_twice(self) -> tuple[list[Atom], list[Atom]]:
        """The slopes in the predictors, and the lower triangle of curvatures by rows."""
        slopes: list[Atom] = []
        curvatures: list[Atom] = []
        for count, predictor in enumerate(self.given["predictor"], 1):
            self.block, slope = along(self.block, [self.value], {predictor: 1.0})
            found = self.tidy(*slopes, *slope, *curvatures)
            self.block, row = along(self.block, found[:count], {predictor: 1.0})
            found = self.tidy(*found, *row)
            slopes, curvatures = found[:count], found[count:]
        return slopes, curvatures

    def checked_value(self) -> Atom:
        build = Builder()
        value = build.let("select", self.valid, self.value, -math.inf)
        self.block += build.block
        return value


class _Loops:
    """The code before the loop over rows, at the start of a row, at the start of a column, and at the end of each."""

    def __init__(self) -> None:
        self.before, self.row_start, self.column_start = Builder(), Builder(), Builder()
        self.column_end, self.row_end = Builder(), Builder()
        self.row, self.column = Var("row", False), Var("column", False)
        self._bounds = [self.before.load(ir.INPUT_INTS, slot) for slot in range(SITES)]
        self.sites = self.before.load(ir.INPUT_INTS, SITES, "sites")

    def offset(self, array: int) -> Atom:
        return self.before.load(ir.INPUT_INTS, ARRAYS + array)

    def place(self, start: Atom, count: int, position: int, width: Atom) -> Atom:
        """Of this column, in an array of shape (rows, count, width)."""
        build = self.row_start
        line = build.add(start, build.multiply(build.add(build.multiply(self.row, count), position), width))
        return self.column_start.add(line, self.column)

    def read(self, array: int, given: Sequence[Var], by_row: bool = True) -> None:
        start = self.offset(array)
        for position, var in enumerate(given):
            place = self.place(start, len(given) * by_row, position, self.sites)
            self.column_start.emit(ir.Load(var, ir.INPUT_REALS, place))

    def write(self, array: int, values: Sequence[Atom]) -> None:
        start = self.offset(array)
        for position, value in enumerate(values):
            place = self.place(start, len(values), position, self.sites)
            self.column_end.emit(ir.Store(ir.INPUT_REALS, place, value))

    def read_batch(self, given: Mapping[str, Sequence[Var]]) -> None:
        """From the first four arrays: the data, predictors, coefficients and shared values."""
        self.read(0, given["data"], by_row=False)
        self.read(1, given["predictor"])
        self.read(2, given["coefficient"])
        for var, place in zip(given["shared"], self.shared_places(3, len(given["shared"])), strict=True):
            self.row_start.emit(ir.Load(var, ir.INPUT_REALS, place))

    def shared_places(self, array: int, count: int) -> list[Atom]:
        build = self.row_start
        return [build.add(self.offset(array), build.multiply(self.row, count), i) for i in range(count)]

    def around(self, body: _Body) -> SiteCode:
        inner = [*self.column_start.block, *body.block, *self.column_end.block]
        hoisted, inner = _invariants_apart(inner, self.column)
        first_row, last_row, first_column, last_column = self._bounds
        columns = ir.For(inner, self.column, first_column, last_column, separate=body.is_straight)
        outer = [*self.row_start.block, *hoisted, columns, *self.row_end.block]
        hoisted, outer = _invariants_apart(outer, self.row)
        main = simplify([*self.before.block, *hoisted, ir.For(outer, self.row, first_row, last_row)])
        text = module_text([], main, _ALL_AT_ONCE if body.is_straight else _ROW_BY_ROW)
        return SiteCode(text, not body.is_straight)


def _invariants_apart(block: Block, index: Var) -> tuple[Block, Block]:
    """The arithmetic that is the same on every pass of a loop, and the rest of its body."""
    changing = written_in(block) | {index}
    hoisted: Block = []
    rest: Block = []
    for stmt in block:
        if isinstance(stmt, ir.Let) and not stmt.has_effect and changing.isdisjoint(ir.variables(stmt.args)):
            changing.discard(stmt.var)
            hoisted.append(stmt)
        else:
            rest.append(stmt)
    return hoisted, rest


def _finished(body: _Body, *wanted: Atom) -> list[Atom]:
    wanted_now = body.tidy(*wanted)
    if not body.is_straight:
        return wanted_now
    block = with_ints_as_reals([*body.block, *map(ir.Keep, wanted_now)], body.given["data"])
    body.block = block[: -len(wanted)]
    return [stmt.reads[0] for stmt in block[-len(wanted) :]]


def derivatives(functions: Sequence[ast.Function], kinds: Sequence[str]) -> SiteCode:
    """After the four arrays of arguments come those of slopes and curvatures. The values go to `terms`."""
    body, loops = _Body(functions, kinds, ["predictor"]), _Loops()
    slopes, curvatures = body.differentiate_twice()
    value, *found = _finished(body, body.checked_value(), *slopes, *curvatures)
    loops.read_batch(body.given)
    loops.column_end.emit(ir.Store(ir.TERMS, loops.place(0, 1, 0, loops.sites), value))
    loops.write(4, found[: len(slopes)])
    loops.write(5, found[len(slopes) :])
    return loops.around(body)


def pullback(functions: Sequence[ast.Function], kinds: Sequence[str]) -> SiteCode:
    """After the four arrays of arguments come the two of weights, and then the three of gradients."""
    body, loops, build = _Body(functions, kinds, KINDS[:3]), _Loops(), Builder()
    slopes, curvatures = body.differentiate_twice()
    weights = [Var("weight", True) for _ in (*slopes, *curvatures)]
    total = build.loose_sum(
        *(build.multiply(a, b) for a, b in zip(weights, (*slopes, *curvatures), strict=True) if b != 0)
    )
    predictors, coefficients, shared = (body.given[kind] for kind in KINDS[:3])
    body.block, found = _gradient([*body.block, *build.block], total, [*predictors, *coefficients, *shared])
    found = _finished(body, *found)
    loops.read_batch(body.given)
    loops.read(4, weights[: len(slopes)])
    loops.read(5, weights[len(slopes) :])
    by_site = len(predictors) + len(coefficients)
    loops.write(6, found[: len(predictors)])
    loops.write(7, found[len(predictors) : by_site])
    for slope, place in zip(found[by_site:], loops.shared_places(8, len(shared)), strict=True):
        cell = loops.row_start.cell("d_shared", 0.0)
        loops.column_end.emit(ir.Add(cell, slope))
        loops.row_end.emit(ir.Store(ir.INPUT_REALS, place, loops.row_end.read(cell), add=True))
    return loops.around(body)


def _gradient(block: Block, value: Atom, sources: Sequence[Var]) -> tuple[Block, list[Atom]]:
    """`block` with its reverse sweep, and the derivatives of `value` in `sources`, which it does not define."""
    buffer = ir.new_buffer("sources", True)
    whole = [*(ir.Load(var, buffer, position) for position, var in enumerate(sources)), *block]
    require_slopes(whole, value, buffer)
    result: Block = []
    slopes: list[Atom] = [0.0] * len(sources)
    for stmt in differentiate_term(whole, value, buffer):
        if isinstance(stmt, ir.Store) and stmt.buffer is buffer and isinstance(stmt.index, int):
            slopes[stmt.index] = stmt.value
        elif not (isinstance(stmt, ir.Load) and stmt.buffer is buffer):
            result.append(stmt)
    return result, slopes


def lanes(functions: Sequence[ast.Function], kinds: Sequence[str]) -> SiteCode:
    """The one array is the data. The rest comes as the kernel's arguments: see `SiteFunction.lanes`."""
    body, loops = _Body(functions, kinds, ["predictor"], smooth=False), _Loops()
    (value,) = _finished(body, body.checked_value())
    before, build = loops.before, loops.row_start
    first, width = (before.let("whole", before.load(ir.WEIGHTS, slot)) for slot in (0, 2))
    site, data = build.add(first, loops.row), loops.offset(0)
    for position, var in enumerate(body.given["shared"]):
        before.emit(ir.Load(var, ir.WEIGHTS, 3 + position))
    for position, var in enumerate(body.given["data"]):
        build.emit(ir.Load(var, ir.INPUT_REALS, build.add(data, build.multiply(loops.sites, position), site)))
    for position, var in enumerate(body.given["coefficient"]):
        place = build.add(build.multiply(loops.sites, position), site)
        build.emit(ir.Load(var, ir.POINT, place, adjoint=True))  # The memory that is called `gradient`.
    for position, var in enumerate(predictors := body.given["predictor"]):
        loops.column_start.emit(ir.Load(var, ir.POINT, loops.place(0, len(predictors), position, width)))
    loops.column_end.emit(ir.Store(ir.TERMS, loops.place(0, 1, 0, width), value))
    return loops.around(body)


Generator = Callable[[Sequence[ast.Function], Sequence[str]], SiteCode]
