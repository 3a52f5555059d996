"""Writes a block of IR as the body of a Python function, in the subset that the jit compiles."""

import math
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

from stanlite.compiler import ir
from stanlite.compiler.analysis import Timeline, has_separate_passes, read_counts
from stanlite.compiler.ir import Atom, Block, Stmt, Var
from stanlite.compiler.naming import Imports, Names
from stanlite.compiler.operators import CHOICE, LOGICAL, OPERATORS, PRIMARY, PRODUCT, SIGN, SUM
from stanlite.compiler.stop_checks import checks_for_stop
from stanlite.errors import InternalError
from stanlite.library.entries import Scalar
from stanlite.syntax.spans import Span
from stanlite_runtime.context import CAPTURED

CONTEXT, PRIMITIVES = "stanlite_runtime.context", "stanlite_runtime.primitives"
_ALWAYS_IMPORTED = {
    CONTEXT: "FATAL FULL OK REJECTED TOP LIMIT INT_TOP INT_LIMIT SAVED SAVED_INTS GENERATOR OUTPUT OUTPUT_SIZE "
    "GROUP_WEIGHTS ARGUMENT CALL_TOP CALL_INT_TOP STEPS_LEFT any_nonzero fill fill_ints notify",
    PRIMITIVES: "INF NAN accumulate bits_float float_bits integer_divide must_stop remainder simd",
}
_LONGEST_INLINED = 60
CALL_TOPS = "S[CALL_TOP], S[CALL_INT_TOP]"
PARAMETERS = (
    "R: Reals, I: Ints, G: Reals, S: Ints, point: Reals, weights: Reals, gradient: Reals, terms: Reals"
)
ARGUMENTS = "R, I, G, S, point, weights, gradient, terms"


class _Text(NamedTuple):
    code: str
    precedence: int = PRIMARY
    sources: frozenset[Var] = frozenset()  # The cells and buffers that it reads.


def _import_names(block: Block, imports: Imports) -> None:
    """Before any local is named, so that none hides an import."""
    for module, names in _ALWAYS_IMPORTED.items():
        for name in names.split():
            imports.name(module, name)
    for stmt in ir.walk(block):
        if isinstance(stmt, ir.Let) and isinstance(stmt.op, Scalar) and stmt.op.routine:
            imports.routine(stmt.op.routine)
        elif isinstance(stmt, ir.Invoke | ir.InvokeReverse):
            _primitive_name(stmt, imports)
        elif isinstance(stmt, ir.Solve):
            imports.routine(stmt.routine)
    for version in ir.calls_in(block):
        subroutine_name(version, imports)


def _primitive_name(stmt: ir.Invoke | ir.InvokeReverse, imports: Imports) -> str:
    routine = stmt.primitive.forward if isinstance(stmt, ir.Invoke) else stmt.primitive.reverse
    assert routine
    return imports.routine(routine)


def subroutine_name(version: ir.Version, imports: Imports) -> str:
    pattern = f"_{sum(1 << slot for slot in version.active):x}" if version.active else ""
    return imports.name("", f"call_{version.subroutine.name}_{version.sweep}{pattern}")


def is_recursive(version: ir.Version) -> bool:
    return isinstance(version.subroutine, ir.Function) and version.subroutine.is_recursive


def _literal(number: float) -> _Text:
    code = "NAN" if math.isnan(number) else repr(number).replace("inf", "INF")
    return _Text(code, SIGN if code.startswith("-") else PRIMARY)


class Emitter:
    """`callees` numbers the recursive functions by name, and is added to."""

    def __init__(self, block: Block, imports: Imports, callees: dict[str, int], is_subroutine: bool) -> None:
        _import_names(block, imports)
        self._block, self._callees = block, callees
        self.lines: list[str] = []
        self._imports, self._names = imports, Names(imports.taken)
        self._timeline, self._reads = Timeline(block), read_counts(block)
        self._reads.update(stmt.buffer for stmt in ir.walk(block) if isinstance(stmt, ir.Store))
        self._allocations = Counter(stmt.var for stmt in ir.walk(block) if isinstance(stmt, ir.Allocate))
        self._pending: dict[Var, _Text] = {}  # Values used once, which wait to be written into their use.
        self._depth, self._span = 1, None
        self._in_loop = False
        self._is_subroutine = is_subroutine

    def body(self) -> list[str]:
        tops = CALL_TOPS if self._is_subroutine else "S[TOP], S[INT_TOP]"
        self._line(f"top, int_top, limit, int_limit = {tops}, S[LIMIT], S[INT_LIMIT]")
        self._line("saved, saved_ints, generator = S[SAVED], S[SAVED_INTS], S[GENERATOR]")
        if self._reads[ir.GROUP_WEIGHTS]:
            self._line("group_weights = S[GROUP_WEIGHTS]")
        for buffer, count in self._allocations.items():
            if count > 1:
                self._line(f"{self._names[buffer]} = 0")
        if self._is_subroutine and sum(1 for _ in ir.calls_in(self._block)) > 1:
            self._check_for_stop()  # A tree of calls may take as long as any loop.
        self._statements(self._block)
        if self._is_subroutine:
            self._line(f"{CALL_TOPS} = top, int_top")
        self._line("return OK")
        return self.lines

    def _line(self, text: str) -> None:
        self.lines.append("    " * self._depth + text)

    def _check_for_stop(self) -> None:
        with self._indented("if must_stop(S, STEPS_LEFT):"):
            self._line("return FATAL")

    def _comment(self, span: Span | None) -> None:
        if span and span != self._span:
            self._span = span  # type: ignore[assignment]
            place = span.location
            shown = "".join(c if c.isprintable() else " " for c in place.text.strip()[:100])
            self._line(f"# line {place.line}: {shown}")

    def _text(self, atom: Atom) -> _Text:
        if not isinstance(atom, Var):
            return _literal(atom)
        return self._pending.pop(atom, None) or _Text(self._names[atom])

    def _operand(self, atom: Atom, precedence: int = CHOICE, as_number: bool = True) -> _Text:
        text = self._text(atom)
        if as_number and isinstance(atom, Var) and atom.is_boolean:
            return text._replace(code=f"int({text.code})", precedence=PRIMARY)
        return (
            text
            if text.precedence >= precedence
            else text._replace(code=f"({text.code})", precedence=PRIMARY)
        )

    def _code(self, atom: Atom, precedence: int = CHOICE) -> str:
        return self._operand(atom, precedence).code

    def _for_frame(self, atom: Atom) -> str:
        return self._code(atom) if ir.is_real(atom) else f"bits_float({self._code(atom)})"

    def _flush(self, changed: Var | None = None) -> None:
        """Names the waiting values, or those that the next statement would change."""
        for var, text in list(self._pending.items()):
            if changed is None or changed in text.sources:
                self._name(var)

    def _name(self, var: Var) -> None:
        if text := self._pending.pop(var, None):
            self._line(f"{self._names[var]} = {text.code}")

    def _define(self, var: Var, text: _Text) -> None:
        if self._reads[var] == 1 and not var.memory and len(text.code) <= _LONGEST_INLINED:
            self._pending[var] = text
        else:
            self._line(f"{self._names[var]} = {text.code}")

    def _offset(self, buffer: Var, index: Atom) -> _Text:
        if buffer in ir.GIVEN and not buffer.name:
            return self._operand(index)
        if index == 0:
            return _Text(self._names[buffer])
        text = self._operand(index, SUM)
        return text._replace(code=f"{self._names[buffer]} + {text.code}".replace("+ -", "- "))

    def _element(self, stmt: ir.Load | ir.Store) -> _Text:
        memory = ("gradient" if stmt.buffer is ir.POINT else "G") if stmt.adjoint else stmt.buffer.memory
        offset = self._offset(stmt.buffer, stmt.index)
        return _Text(f"{memory}[{offset.code}]", PRIMARY, offset.sources | {stmt.buffer})

    def _expression(self, stmt: ir.Let) -> _Text:
        op, args = stmt.op, stmt.args
        if isinstance(op, Scalar):
            assert op.routine
            texts = [self._operand(arg) for arg in args]
            listed = ", ".join(["I", "generator"] * op.random + [text.code for text in texts])
            code, precedence = f"{self._imports.routine(op.routine)}({listed})", PRIMARY
            code = f"int({code})" if op.result.is_int else code  # The routine may give a bool.
        else:
            if op == "+" and not isinstance(args[1], Var) and args[1] < 0:
                op, args = "-", (args[0], -args[1])
            if op == "select":
                # A load or a call inside an arm would be a branch, or a mask in a vector loop.
                for arm in ir.variables(args[1:]):
                    self._name(arm)
            operator = OPERATORS[op]
            texts = [
                self._operand(arg, wanted, as_number=op not in LOGICAL and (op, position) != ("select", 0))
                for position, (arg, wanted) in enumerate(zip(args, operator.operand_precedences, strict=True))
            ]
            code, precedence = operator.template.format(*(text.code for text in texts)), operator.precedence
        return _Text(code, precedence, frozenset().union(*(text.sources for text in texts)))

    def _statements(self, block: Block) -> None:
        for stmt in block:
            self._comment(stmt.span)
            self._statement(stmt)
        self._flush()

    @contextmanager
    def _indented(self, heading: str) -> Iterator[None]:
        self._line(heading)
        self._depth += 1
        start = len(self.lines)
        yield
        if all(line.lstrip().startswith("#") for line in self.lines[start:]):
            self._line("pass")
        self._depth -= 1

    def _statement(self, stmt: Stmt) -> None:
        match stmt:
            case ir.Let(var) if stmt.has_effect:
                self._line(f"{self._names[var]} = {self._expression(stmt).code}")
            case ir.Let(var):
                self._define(var, self._expression(stmt))
            case ir.Load(var, buffer) if buffer.is_frame and not var.is_real:
                text = self._element(stmt)
                self._define(var, text._replace(code=f"float_bits({text.code})"))
            case ir.Load(var):
                self._define(var, self._element(stmt))
            case ir.Read(var, cell):
                self._define(var, _Text(self._names[cell], PRIMARY, frozenset([cell])))
            case ir.Store(buffer, _, value):
                code = self._for_frame(value) if buffer.is_frame else self._code(value)
                line = f"{self._element(stmt).code} {'+=' if stmt.add else '='} {code}"
                self._flush(buffer)
                self._line(line)
            case ir.Update(cell, value):
                name, code = self._names[cell], self._code(value)
                self._flush(cell)
                if isinstance(stmt, ir.Write):
                    self._line(f"{name} = {code}")
                elif self._in_loop and isinstance(stmt, ir.Add) and not stmt.ordered:
                    self._line(f"{name} = accumulate({name}, {code})")
                else:
                    self._line(f"{name} += {code}")
            case ir.Check(condition, status):
                with self._indented(f"if not {self._operand(condition, PRODUCT, as_number=False).code}:"):
                    self._line(f"return {status.name}")
            case ir.Allocate():
                self._allocate(stmt)
            case ir.Notify():
                self._notify(stmt)
            case ir.Invoke() | ir.InvokeReverse():
                self._invoke(stmt)
            case ir.Call() | ir.CallReverse():
                self._call(stmt)
            case ir.Solve():
                self._solve(stmt)
            case ir.If():
                self._if(stmt)
            case ir.For() | ir.While():
                self._loop(stmt)
            case _:
                raise InternalError(f"cannot emit {stmt}")

    def _allocate(self, stmt: ir.Allocate) -> None:
        name, size = self._names[stmt.var], self._code(stmt.size, SUM)
        top, limit, fill = (
            ("top", "limit", "fill(R") if stmt.var.holds_reals else ("int_top", "int_limit", "fill_ints(I")
        )
        self._line(f"{name} = {top}")
        if stmt.size == 0:
            return
        # Whole vectors keep the next buffer aligned. A small one that a loop may make very often is spared that.
        if stmt.var.holds_reals and isinstance(stmt.size, Var):
            size = f"({size} + 3) & -4"
        elif (
            stmt.var.holds_reals and isinstance(stmt.size, int) and not (self._in_loop or self._is_subroutine)
        ):
            size = str((stmt.size + 3) & -4)
        self._line(f"{top} += {size}")
        with self._indented(f"if {top} > {limit}:"):
            self._line("return FULL")
        if stmt.fill is not None:
            self._line(f"{fill}, {name}, {top} - {name}, {self._code(stmt.fill)})")
        if stmt.adjoint:
            self._line(f"fill(G, {name}, top - {name}, 0.0)")

    def _notify(self, stmt: ir.Notify) -> None:
        offset, size = self._names[stmt.buffer], self._code(stmt.size)
        if stmt.site is None:
            self._line(f"S[OUTPUT], S[OUTPUT_SIZE] = {offset}, {size}")
        else:
            self._flush(stmt.buffer)
            self._line(f"notify(S, {stmt.site}, {offset}, {size})")
        if stmt.status is not None:
            self._line(f"return {stmt.status.name}")

    def _invoke(self, stmt: ir.Invoke | ir.InvokeReverse) -> None:
        codes = []
        for operand in stmt.operands:
            if isinstance(operand, ir.Dense):
                codes += [self._offset(operand.buffer, operand.offset).code, *map(self._code, operand.sizes)]
            else:
                codes.append(self._code(operand))
        listed = ", ".join([*codes, self._names[stmt.result], self._names[stmt.scratch]])
        routine = _primitive_name(stmt, self._imports)
        self._flush()
        if isinstance(stmt, ir.Invoke):
            self._line(f"{self._names[stmt.failed]} = {routine}(R, I, {listed})")
            return
        with self._indented(f"if any_nonzero(G, {self._names[stmt.result]}, {self._code(stmt.size)}):"):
            self._line(f"{routine}(R, I, G, {listed}, {stmt.active})")

    def _callee(self, version: ir.Version) -> int:
        return self._callees.setdefault(subroutine_name(version, self._imports), len(self._callees))

    def _frame_for(self, stmt: ir.Call | ir.CallReverse) -> str:
        """Makes and fills the frame if it is new, and gives its name."""
        if isinstance(stmt, ir.CallReverse):
            return self._names[stmt.frame]
        self._allocate(ir.Allocate(stmt.var, stmt.function.size, adjoint=stmt.version.sweep == "forward"))
        frame = self._names[stmt.var]
        for slot, operand in stmt.operands:
            if isinstance(operand, ir.Dense):
                code = f"bits_float({self._offset(operand.buffer, operand.offset).code})"
            else:
                code = self._for_frame(operand)
            self._line(f"R[{frame} + {slot}] = {code}")
        return frame

    def _pass_frame(self, frame: str) -> None:
        self._line(f"S[ARGUMENT], {CALL_TOPS} = {frame}, top, int_top")

    def _keep_memory(self, stmt: ir.Call | ir.CallReverse) -> bool:
        """Takes over what the function allocated, if anything can still reach that."""
        keeps = isinstance(stmt, ir.Call) and (
            stmt.version.sweep == "forward" or bool(stmt.function.containers)
        )
        if keeps:
            self._line(f"top, int_top = {CALL_TOPS}")
        return keeps

    def _call(self, stmt: ir.Call | ir.CallReverse) -> None:
        frame = self._frame_for(stmt)
        self._flush()
        self._pass_frame(frame)
        if is_recursive(stmt.version):
            self._line(f"status = recurse({self._callee(stmt.version)}, {ARGUMENTS})")
        else:
            self._line(f"status = {subroutine_name(stmt.version, self._imports)}({ARGUMENTS})")
        with self._indented("if status != OK:"):
            self._line("return status")
        self._keep_memory(stmt)

    def _solve(self, stmt: ir.Solve) -> None:
        self._flush()
        job, outcome = self._names[stmt.job], self._names[stmt.var]
        for slot, var in enumerate(stmt.captured, CAPTURED):
            self._line(f"I[{job} + {slot}] = {self._code(var)}")
        functions = (subroutine_name(each, self._imports) for each in ir.calls_in([stmt]))
        listed = ", ".join([job, *functions, *map(self._code, stmt.operands), self._names[stmt.table]])
        self._line(f"{CALL_TOPS} = top, int_top")
        self._line(f"{outcome} = {self._imports.routine(stmt.routine)}(R, I, G, S, {listed})")
        with self._indented(f"if OK < {outcome} <= FULL:"):
            self._line(f"return {outcome}")

    def _if(self, stmt: ir.If) -> None:
        condition = self._operand(stmt.condition, as_number=False).code
        self._flush()
        if self._in_loop or self._is_subroutine:
            self._zero_survivors(stmt)
        with self._indented(f"if {condition}:"):
            self._statements(stmt.then)
        if stmt.otherwise:
            start = len(self.lines)
            with self._indented("else:"):
                self._statements(stmt.otherwise)
            self._chain_else(start)

    def _zero_survivors(self, stmt: ir.If) -> None:
        """Left unset, a value that outlives its branch would be carried from pass to pass."""
        for inner in ir.walk([stmt]):
            if isinstance(inner, ir.Definition) and self._outlives(inner.var, stmt):
                self._line(f"{self._names[inner.var]} = {0.0 if inner.var.is_real else 0}")

    def _outlives(self, var: Var, stmt: Stmt) -> bool:
        return self._allocations[var] <= 1 and not self._timeline.is_local(var, stmt)

    def _chain_else(self, start: int) -> None:
        """`elif` keeps a long chain within Python's limit on indentation."""
        indent = "    " * (self._depth + 1)
        inner = [line[len(indent) :] for line in self.lines[start + 1 :]]
        heads = [line for line in inner if not line.startswith((" ", "#"))]
        if heads[0].startswith("if ") and all(line.startswith(("elif ", "else:")) for line in heads[1:]):
            first = inner.index(heads[0])
            inner[first] = "el" + inner[first]
            self.lines[start:] = [indent[4:] + line for line in inner]

    def _frees_its_memory(self, loop: ir.Loop) -> bool:
        """Whether a pass allocates, and nothing can reach that memory afterwards."""
        inside = list(ir.walk(loop.body))
        buffers = [stmt.var for stmt in inside if isinstance(stmt, ir.Allocate | ir.Call)]
        keepers = [
            stmt.writes[0]
            for stmt in inside
            if isinstance(stmt, ir.Store | ir.Write) and isinstance(stmt.value, Var) and stmt.value.memory
        ]
        return bool(buffers) and all(self._timeline.is_local(var, loop) for var in buffers + keepers)

    def _marks(self, loop: ir.Loop) -> str:
        """New names for where a pass's memory starts, if it can be freed."""
        frees = self._frees_its_memory(loop)
        return f"{self._names.fresh('mark')}, {self._names.fresh('int_mark')}" if frees else ""

    def _loop(self, loop: ir.For | ir.While) -> None:
        in_simd = isinstance(loop, ir.For) and not loop.backward and has_separate_passes(loop)
        if isinstance(loop, ir.While):
            heading = f"while {self._names[loop.going]}:"
        elif loop.backward:
            bounds = f"{self._code(loop.stop, SUM)} - 1, {self._code(loop.start, SUM)} - 1, -1"
            heading = f"for {self._names[loop.index]} in range({bounds})"
        else:
            bounds = ", ".join(map(self._code, (loop.stop,) if loop.start == 0 else (loop.start, loop.stop)))
            heading = f"for {self._names[loop.index]} in {'simd' if in_simd else 'range'}({bounds})"
        self._flush()
        if marks := self._marks(loop):
            self._line(f"{marks} = top, int_top")
        outer, self._in_loop = self._in_loop, True
        with self._indented(heading.removesuffix(":") + ":"):
            if checks_for_stop(loop, is_outermost=not outer):
                self._check_for_stop()
            self._statements(loop.body)
            if marks:
                self._line(f"top, int_top = {marks}")
        self._in_loop = outer
        if isinstance(loop, ir.For):
            self._names.release(loop.index)
