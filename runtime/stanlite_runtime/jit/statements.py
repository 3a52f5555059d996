"""Functions of the subset, as the bodies of LLVM functions."""

import ast
import functools
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

from stanlite_runtime import primitives
from stanlite_runtime.jit import operations
from stanlite_runtime.jit.builder import Builder
from stanlite_runtime.jit.expressions import Expressions, Module
from stanlite_runtime.jit.locals import (
    assigned_by,
    assigned_within,
    count_reads,
    fragile_reductions,
    is_innermost,
    private_to_iterations,
    statements_in,
)
from stanlite_runtime.jit.loop_plans import converts_ints_singly, plan_loop
from stanlite_runtime.jit.pieces import Frame, is_long, runs_of
from stanlite_runtime.jit.values import (
    BOOL,
    ELEMENTS,
    FLOAT,
    INT,
    LLVM_TYPES,
    Kind,
    Signature,
    Unsupported,
    Value,
    constant,
    parameters_of,
    passed_as,
    struct_of,
    zero,
)
from stanlite_runtime.subset.routines import NestingError, SubsetError


class Source(NamedTuple):
    """A function to translate."""

    definition: ast.FunctionDef
    signature: Signature
    names: Mapping[str, Any]
    filename: str
    exact: bool = False
    inline: bool = False


class Piece(NamedTuple):
    """Part of a long function, moved to a private function."""

    symbol: str
    result_type: str
    parameters: list[Value]
    frame: str  # The first parameter.
    separate_memory: bool  # Its memory arguments are as separate as those of the whole.
    body: str


def translate_body(source: Source, module: Module, split: bool) -> tuple[str, list[Piece]]:
    """The function's blocks, in which its arguments are `%a0`, `%a1` and so on, and what they call on."""
    kinds: dict[str, Kind] = {}
    while True:
        builder = Builder(module.declarations, kinds, source.exact)
        function = _Function(source, module, builder, split and is_long(source.definition))
        try:
            function.translate()
        except RecursionError:
            raise NestingError(f"{source.definition.name} is nested too deeply to translate") from None
        if not builder.widened:
            frame = function.frame
            start = frame.allocation(module.declarations) if function.pieces else []
            return builder.text(start, frame.addresses), function.pieces


@dataclass
class _Loop:
    next: str
    exit: str
    continues: bool = False
    breaks: bool = False
    innermost: bool = False


class _Function:
    def __init__(self, source: Source, module: Module, builder: Builder, split: bool) -> None:
        self.source, self.module, self.builder = source, module, builder
        self.assigned = assigned_within(source.definition)
        self.parameters = [parameter.arg for parameter in parameters_of(source.definition)]
        local_names = {*self.parameters, *self.assigned[source.definition]}
        self.expressions = Expressions(builder, module, source.names, local_names)
        self.expressions.hot = source.inline
        self.loops: list[_Loop] = []
        self.access_groups: list[str] = []
        self.split = split
        self.pieces: list[Piece] = []
        self.frame = Frame()
        self.piece_result: str | None = None  # Its type, while a piece is being translated.

    def translate(self) -> None:
        b, definition, signature = self.builder, self.source.definition, self.source.signature
        for position, (name, kind) in enumerate(zip(self.parameters, signature.parameters, strict=True)):
            argument = Value(passed_as(kind), f"%a{position}")
            b.write(name, b.truth(argument) if kind == BOOL else argument)
        self._block(definition.body)
        if b.reachable:
            if signature.results:
                raise self._error(definition, "its end can be reached without a `return`")
            b.end("ret void")

    def _error(self, statement: ast.stmt, problem: object) -> SubsetError:
        source = self.source
        return SubsetError(f"{source.filename}:{statement.lineno}: in {source.definition.name}: {problem}")

    def _block(self, statements: list[ast.stmt]) -> None:
        if not self.split or self.piece_result or (self.loops and self.loops[-1].innermost):
            self._in_order(statements)
            return
        for run, moves in runs_of(statements):
            if moves and self.builder.reachable:
                self._piece(run)
            else:
                self._in_order(run)

    def _in_order(self, statements: list[ast.stmt]) -> None:
        for statement in statements:
            if not self.builder.reachable:
                return
            try:
                self._statement(statement)
            except Unsupported as problem:
                raise self._error(statement, problem) from None

    def _statement(self, statement: ast.stmt) -> None:
        b, expressions = self.builder, self.expressions
        match statement:
            case ast.Assign(targets=[ast.Tuple(elts=targets)], value=value):
                parts = expressions.values(value)
                if len(parts) != len(targets):
                    raise Unsupported(f"cannot unpack {len(parts)} values into {len(targets)}")
                for target, part in zip(targets, parts, strict=True):
                    self._assign(target, part)
            case ast.Assign(targets=targets, value=value):
                result = expressions.value(value)
                for target in targets:
                    self._assign(target, result)
            case ast.AnnAssign(target=target, annotation=annotation, value=ast.expr() as value):
                result = expressions.value(value)
                self._assign(target, b.widen(result, FLOAT) if ast.unparse(annotation) == FLOAT else result)
            case ast.AugAssign():
                self._update(statement)
            case ast.If():
                self._if(statement)
            case ast.For(orelse=[]):
                self._for(statement)
            case ast.While(orelse=[]):
                self._while(statement)
            case ast.Return(value=returned):
                self._return(returned)
            case ast.Break() if self.loops:
                self.loops[-1].breaks = b.jump(self.loops[-1].exit)
            case ast.Continue() if self.loops:
                self.loops[-1].continues = b.jump(self.loops[-1].next)
            case ast.Expr(value=ast.Call() as call):
                expressions.call(call)
            case ast.Pass() | ast.Expr(value=ast.Constant(value=str())):
                pass
            case _:
                raise Unsupported(f"`{ast.unparse(statement).splitlines()[0]}` is not in the subset")

    def _assign(self, target: ast.expr, value: Value) -> None:
        if isinstance(target, ast.Name):
            self.builder.write(target.id, value)
        else:
            self._store(self._element(target), value)

    def _element(self, target: ast.expr) -> Value:
        if not isinstance(target, ast.Subscript) or self.expressions.global_named(target.value) is not None:
            raise Unsupported(f"cannot assign to `{ast.unparse(target)}`")
        return self.expressions.element(target)

    def _store(self, element: Value, value: Value) -> None:
        b = self.builder
        b.do(f"store {b.widen(value, element.kind).typed}, ptr {element.text}{b.access}")

    def _update(self, statement: ast.AugAssign) -> None:
        b, expressions, target, operator = self.builder, self.expressions, statement.target, statement.op
        if not isinstance(target, ast.Name):
            element = self._element(target)
            self._store(element, expressions.combined([expressions.load(element)], operator, statement.value))
        elif self.access_groups and not b.exact and isinstance(operator, ast.Add | ast.Sub | ast.Mult):
            old, change = b.read(target.id), expressions.value(statement.value)
            b.write(target.id, operations.binary(b, operator, old, change, reorder=True))
        else:
            b.write(target.id, expressions.combined([b.read(target.id)], operator, statement.value))

    def _return(self, node: ast.expr | None) -> None:
        b, signature = self.builder, self.source.signature
        if node is None or (isinstance(node, ast.Constant) and node.value is None):
            results = []
        else:
            results = (
                self.expressions.values(node) if signature.returns_tuple else [self.expressions.value(node)]
            )
        if len(results) != len(signature.results):
            raise Unsupported(f"returns {len(results)} values, but declares {len(signature.results)}")
        results = [
            b.widen(b.truth(result) if kind == BOOL else result, passed_as(kind))
            for result, kind in zip(results, signature.results, strict=True)
        ]
        self._leave(results)

    def _leave(self, results: list[Value]) -> None:
        b, signature = self.builder, self.source.signature
        if self.piece_result:
            b.end(f"ret {self.piece_result} {b.pack(self.piece_result, [constant(True), *results])}")
        elif signature.returns_tuple:
            b.end(f"ret {signature.result_type} {b.pack(signature.result_type, results)}")
        else:
            b.end(f"ret {results[0].typed if results else 'void'}")

    def _piece(self, run: list[ast.stmt]) -> None:
        """Translate statements as a function, which gives whether the whole returns, and what."""
        outer, outer_expressions, frame = self.builder, self.expressions, self.frame
        b = self.builder = Builder(outer.declarations, outer.kinds, self.source.exact)
        self.expressions = Expressions(b, self.module, self.source.names, outer_expressions.local_names)
        kinds: list[Kind] = [BOOL, *map(passed_as, self.source.signature.results)]
        result_type = self.piece_result = struct_of(kinds)
        self._in_order(run)
        goes_on = b.reachable
        reads, assigned = count_reads(run), assigned_by(run)
        outputs = [x for x in assigned if self._reads[x] > reads[x] or (self.loops and x in b.loaded)]
        # What a loop changes is worked on in registers, and stored afterwards.
        held = set(
            assigned_by([each for each in statements_in(run) if isinstance(each, ast.For | ast.While)])
        )
        outputs = [name for name in outputs if name in b.kinds]
        if goes_on:
            for name in filter(held.__contains__, outputs):
                b.do(
                    f"store {b.read(name).typed}, ptr {b.emit(INT, frame.address(name, b.kinds[name])).text}"
                )
            b.end(f"ret {result_type} zeroinitializer")
        self.builder, self.expressions, self.piece_result = outer, outer_expressions, None
        outer.widened |= b.widened

        whole = self.assigned[self.source.definition]
        given = {
            x: Value(b.kinds[x], f'%"{x}.given"') for x in b.loaded if x in self.parameters and x not in whole
        }
        firsts, homes, start = {name: value.text for name, value in given.items()}, {}, []
        for name in dict.fromkeys([*b.loaded, *outputs]):
            if name in given or name not in self.expressions.local_names:
                continue
            address = frame.address(name, b.kinds[name])
            if name in held or (name in assigned and name not in outputs):
                firsts[name] = f'%"{name}.first"'
                start.append(f'%"{name}.home" = {address}')
                start.append(f'{firsts[name]} = load {LLVM_TYPES[b.kinds[name]]}, ptr %"{name}.home"')
            else:
                homes[name] = address
        symbol = f"{self.source.definition.name}.piece{len(self.pieces)}"
        copies_memory = any(
            b.kinds[name] in ELEMENTS for name in (*b.loaded, *assigned) if name in whole and name in b.kinds
        )
        text = b.text(start, homes, firsts)
        self.pieces.append(
            Piece(symbol, result_type, [*given.values()], frame.parameter(), not copies_memory, text)
        )

        arguments = ", ".join([f"ptr {frame.PARAMETER}", *(outer.read(name).typed for name in given)])
        result = outer.emit(INT, f'call {result_type} @"{symbol}"({arguments})')
        outer.forget(assigned)
        if any(isinstance(inner, ast.Return) for inner in statements_in(run)):
            leaves, *returned = (outer.unpack(result_type, result, *each) for each in enumerate(kinds))
            leave, stay = outer.fresh(), outer.fresh()
            outer.branch(leaves, leave, stay)
            outer.start(leave)
            self._leave(returned)
            outer.start(stay)
        if not goes_on:
            outer.end("unreachable")

    @functools.cached_property
    def _reads(self) -> Counter[str]:
        return count_reads(self.source.definition.body)

    def _if(self, statement: ast.If) -> None:
        b, changed = self.builder, self.assigned[statement]
        then, merge = b.fresh(), b.fresh()
        otherwise = b.fresh() if statement.orelse else merge
        b.branch(self.expressions.condition(statement.test), then, otherwise)
        before = b.known_of(changed)
        b.start(then)
        self._block(statement.body)
        merges = b.jump(merge) or not statement.orelse
        b.forget(changed)
        if statement.orelse:
            b.known.update(before)
            b.start(otherwise)
            self._block(statement.orelse)
            merges |= b.jump(merge)
            b.forget(changed)
        if merges:
            b.start(merge)

    def _loop_body(self, statement: ast.For | ast.While, loop: _Loop) -> bool:
        """Translate one pass, and say whether it can lead to another."""
        loop.innermost = is_innermost(statement)
        self.loops.append(loop)
        self._block(statement.body)
        self.loops.pop()
        self.builder.forget(self.assigned[statement])
        return self.builder.jump(loop.next) or loop.continues

    def _while(self, statement: ast.While) -> None:
        b = self.builder
        loop, body = _Loop(b.fresh(), b.fresh()), b.fresh()
        endless = isinstance(statement.test, ast.Constant) and bool(statement.test.value)
        b.forget(self.assigned[statement])
        b.jump(loop.next)
        b.start(loop.next)
        if not endless:
            b.branch(self.expressions.condition(statement.test), body, loop.exit)
            b.start(body)
        self._loop_body(statement, loop)
        if loop.breaks or not endless:
            b.start(loop.exit)

    def _is_simd(self, statement: ast.For) -> bool:
        call = statement.iter
        named = self.expressions.global_named(call.func) if isinstance(call, ast.Call) else None
        return named is primitives.simd or named is primitives.long_simd

    def _for(self, statement: ast.For) -> None:
        table, call = self.expressions.global_named(statement.iter), statement.iter
        if isinstance(table, tuple):
            self._unrolled(statement, table)
            return
        simd = self._is_simd(statement)
        if not isinstance(call, ast.Call) or not (simd or ast.unparse(call.func) == "range"):
            raise Unsupported("a `for` runs over `range`, `simd` or a table")
        bounds = [self.builder.widen(self.expressions.value(bound), INT) for bound in call.args]
        if len(bounds) == 1:
            bounds.insert(0, constant(0))
        step = bounds.pop().literal if len(bounds) == 3 and not simd else 1
        if len(bounds) != 2 or not step:
            raise Unsupported("a loop takes one or two bounds, and `range` also a constant, nonzero step")
        self._counted(statement, bounds[0], bounds[1], step, simd)

    def _counted(self, statement: ast.For, start: Value, stop: Value, step: int, simd: bool) -> None:
        b, expressions = self.builder, self.expressions
        loop, before, header, body, following = (
            _Loop(b.fresh(), b.fresh()),
            b.block,
            b.fresh(),
            b.fresh(),
            b.fresh(),
        )
        hidden_zero = b.hidden_zero()
        b.forget(self.assigned[statement])
        b.jump(header)
        b.start(header)
        counter = b.emit(INT, f"phi i64 [{start.text}, %{before}], [%{following}, %{loop.next}]")
        b.branch(operations.compare(b, ast.Lt() if step > 0 else ast.Gt(), counter, stop), body, loop.exit)
        b.start(body)

        outer_access, outer_hot = b.access, expressions.hot
        hints: list[str] = []
        reductions: dict[str, ast.operator] = {}
        if is_innermost(statement):
            inline, hints = plan_loop(statement, expressions.global_named)
            expressions.hot = outer_hot or inline
            reductions = self._begin_parts(statement, simd)
            if simd:
                self._clear_private_locals(statement)
        if simd:
            b.converts_in_halves = converts_ints_singly()
            self.access_groups.append(self.module.metadata(""))
            b.access = f", !llvm.access.group !{{{', '.join(self.access_groups)}}}"
            hints.append(f'!"llvm.loop.parallel_accesses", {self.access_groups[-1]}')
        self._assign(statement.target, counter)
        self._loop_body(statement, loop)
        if simd:
            self.access_groups.pop()
        b.access, expressions.hot = outer_access, outer_hot

        b.start(loop.next)
        self._add_parts(reductions, hidden_zero)
        b.do(f"%{following} = add nsw {counter.typed}, {step}")
        identity = self.module.metadata(", ".join(["{}", *(f"!{{{hint}}}" for hint in hints)]))
        b.end(f"br label %{header}, !llvm.loop {identity}")
        b.start(loop.exit)

    def _begin_parts(self, loop: ast.For, simd: bool) -> dict[str, ast.operator]:
        """Divert the updates of each fragile reduction to a part that one iteration owns."""
        b, named = self.builder, self.expressions.global_named
        reductions = fragile_reductions(
            loop, simd and not b.exact, lambda node: named(node) is primitives.accumulate
        )
        for name, operator in reductions.items():
            kind = b.kinds.setdefault(name, BOOL)
            b.stand_ins[name] = f"{name}.part"
            if isinstance(operator, ast.BitAnd):
                b.write(name, constant(True if kind == BOOL else -1))
            else:
                b.write(name, constant(-0.0) if kind == FLOAT else zero(kind))
        return reductions

    def _add_parts(self, reductions: dict[str, ast.operator], hidden_zero: Value) -> None:
        b = self.builder
        for name, operator in reductions.items():
            part = b.read(b.stand_ins.pop(name))
            if not isinstance(operator, ast.Add):
                part = operations.binary(b, ast.BitXor(), part, hidden_zero)
                part = b.truth(part) if b.kinds[name] == b.kinds[f"{name}.part"] == BOOL else part
            b.write(name, operations.binary(b, operator, b.read(name), part, reorder=True))
        b.forget(reductions)

    @functools.cached_property
    def _private_locals(self) -> set[str]:
        return private_to_iterations(self.source.definition, self._is_simd)

    def _clear_private_locals(self, loop: ast.For) -> None:
        branches = (inner for inner in statements_in(loop.body) if isinstance(inner, ast.If))
        for name in dict.fromkeys(name for branch in branches for name in self.assigned[branch]):
            if name in self._private_locals:
                self.builder.clear(name)

    def _unrolled(self, statement: ast.For, table: tuple[float, ...]) -> None:
        b = self.builder
        loop = _Loop("", b.fresh())
        for number in table:
            loop.next, loop.continues = b.fresh(), False
            self._assign(statement.target, constant(number))
            if not self._loop_body(statement, loop):
                break
            b.start(loop.next)
        if b.jump(loop.exit) or loop.breaks:
            b.start(loop.exit)
