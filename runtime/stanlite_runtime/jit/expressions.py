"""Expressions of the subset, as instructions."""

import ast
from collections.abc import Callable, Mapping, Sequence, Set
from typing import Any, NamedTuple, Protocol

from stanlite_runtime import packs, primitives
from stanlite_runtime.jit import operations
from stanlite_runtime.jit import packs as pack_operations
from stanlite_runtime.jit.builder import Builder
from stanlite_runtime.jit.values import (
    BOOL,
    ELEMENTS,
    FLOAT,
    INT,
    LLVM_TYPES,
    PACK,
    REALS,
    Kind,
    Signature,
    Unsupported,
    Value,
    constant,
    passed_as,
    widest,
)
from stanlite_runtime.subset.routines import Routine


class Callee(NamedTuple):
    symbol: str
    signature: Signature


class Module(Protocol):
    """What a function needs of the LLVM module that it is written into."""

    declarations: dict[str, None]

    def callee(self, target: Routine | ast.FunctionDef, hot: bool) -> Callee:
        """Make `target` callable. `hot` says that inlining it might let a loop vectorise."""

    def table(self, numbers: tuple[float, ...]) -> str:
        """The name of a constant array."""

    def metadata(self, content: str) -> str:
        """The name of a new, distinct node; `{}` in `content` stands for that name."""


class Expressions:
    def __init__(
        self, builder: Builder, module: Module, names: Mapping[str, Any], local_names: Set[str]
    ) -> None:
        self.builder, self.module, self.names, self.local_names = builder, module, names, local_names
        self.hot = False

    def value(self, node: ast.expr) -> Value:
        b = self.builder
        match node:
            case ast.Name(id=name):
                return b.read(name) if name in self.local_names else self._global_constant(name)
            case ast.Constant(value=int() | float() as number):
                return constant(number)
            case ast.BinOp():
                return self._binary(node)
            case ast.Subscript():
                return self.load(self.element(node))
            case ast.Call():
                results = self.call(node)
                if not isinstance(results, Value):
                    raise Unsupported(f"{ast.unparse(node.func)} does not return a single value")
                return results
            case ast.Compare(left=left, ops=operators, comparators=operands):
                return self._comparison(self.value(left), operators, operands)
            case ast.UnaryOp(op=operator, operand=operand):
                return self._unary(operator, operand)
            case ast.BoolOp(op=operator, values=operands):
                return self._logical(isinstance(operator, ast.And), operands, self.value)
            case ast.IfExp(test=test, body=then, orelse=otherwise):
                return self._choose(
                    self.condition(test),
                    lambda: self.value(then),
                    lambda: self.value(otherwise),
                    self._cheap(then, otherwise),
                )
        raise Unsupported(f"`{ast.unparse(node)}` is not in the subset")

    def condition(self, node: ast.expr) -> Value:
        if isinstance(node, ast.BoolOp):
            return self._logical(isinstance(node.op, ast.And), node.values, self.condition)
        return self.builder.truth(self.value(node))

    def values(self, node: ast.expr) -> list[Value]:
        """The parts of a tuple, written out or returned by a call."""
        if isinstance(node, ast.Tuple):
            return [self.value(element) for element in node.elts]
        results = self.call(node) if isinstance(node, ast.Call) else None
        if not isinstance(results, list):
            raise Unsupported(f"`{ast.unparse(node)}` is not a tuple")
        return results

    def global_named(self, node: ast.expr) -> Any:
        """What a module-level name stands for; None for any other expression."""
        if isinstance(node, ast.Name) and node.id not in self.local_names:
            return self.names.get(node.id)
        return None

    def element(self, node: ast.Subscript) -> Value:
        """The address of an element, with the element's type."""
        b = self.builder
        table = self.global_named(node.value)
        memory = (
            Value(REALS, self.module.table(table)) if isinstance(table, tuple) else self.value(node.value)
        )
        if memory.kind not in ELEMENTS:
            raise Unsupported(f"cannot index `{ast.unparse(node.value)}`, which is {memory.kind}")
        kind = ELEMENTS[memory.kind]
        offset = b.widen(self.value(node.slice), INT)
        if isinstance(table, tuple):
            kind = table_kind(table)
            if offset.literal is not None:
                if not -len(table) <= offset.literal < len(table):
                    raise Unsupported(f"`{ast.unparse(node)}` is outside its table")
                offset = constant(offset.literal % len(table))
        # Not `inbounds`: an offset may reach into another allocation.
        return b.emit(kind, f"getelementptr nusw {LLVM_TYPES[kind]}, {memory.typed}, {offset.typed}")

    def load(self, element: Value) -> Value:
        b = self.builder
        return b.emit(element.kind, f"load {LLVM_TYPES[element.kind]}, ptr {element.text}{b.access}")

    def call(self, node: ast.Call) -> Value | list[Value] | None:
        b = self.builder
        if not isinstance(node.func, ast.Name) or node.func.id in self.local_names or node.keywords:
            raise Unsupported(f"`{ast.unparse(node)}` must call a global name, with positional arguments")
        name, target = node.func.id, self.global_named(node.func)
        if name == "len" and len(node.args) == 1 and isinstance(self.global_named(node.args[0]), tuple):
            return constant(len(self.global_named(node.args[0])))
        arguments = [value for argument in node.args for value in self._spread(argument)]
        if target is None:
            return operations.builtin(b, name, arguments)
        if isinstance(target, Routine | ast.FunctionDef):
            return self._call_function(name, self.module.callee(target, self.hot), arguments)
        operation = _operation(target)
        if operation is None:
            raise Unsupported(f"{name} is neither a routine nor a primitive that can be called here")
        return operation.emit(b, *self._fitted(name, arguments, operation.parameters))

    def _spread(self, argument: ast.expr) -> list[Value]:
        if isinstance(argument, ast.Starred) and isinstance(
            table := self.global_named(argument.value), tuple
        ):
            table_kind(table)
            return [constant(number) for number in table]
        return [self.value(argument)]

    def _fitted(self, name: str, arguments: list[Value], kinds: Sequence[Kind | None]) -> list[Value]:
        if len(arguments) != len(kinds):
            raise Unsupported(f"{name} takes {len(kinds)} arguments, not {len(arguments)}")
        b = self.builder
        try:
            return [
                b.widen(b.truth(x), INT) if kind == BOOL else b.widen(x, kind or x.kind)
                for x, kind in zip(arguments, kinds, strict=True)
            ]
        except Unsupported as problem:
            raise Unsupported(f"in an argument of {name}, {problem}") from None

    def _call_function(self, name: str, callee: Callee, arguments: list[Value]) -> Value | list[Value] | None:
        b, signature = self.builder, callee.signature
        passed = ", ".join(x.typed for x in self._fitted(name, arguments, signature.parameters))
        access = b.access if signature.takes_memory else ""
        call = f'call {signature.result_type} @"{callee.symbol}"({passed}){access}'
        if not signature.results:
            b.do(call)
            return None
        whole = b.emit(passed_as(signature.results[0]), call)
        if not signature.returns_tuple:
            return b.truth(whole) if signature.results[0] == BOOL else whole
        parts = []
        for position, kind in enumerate(signature.results):
            part = b.unpack(signature.result_type, whole, position, passed_as(kind))
            parts.append(b.truth(part) if kind == BOOL else part)
        return parts

    def _global_constant(self, name: str) -> Value:
        number = self.names.get(name)
        if isinstance(number, ast.FunctionDef):
            return self.builder.emit(
                INT, f'ptrtoint ptr @"{self.module.callee(number, False).symbol}" to i64'
            )
        if not isinstance(number, int | float):
            raise Unsupported(f"{name} is neither a local nor a module-level number")
        return constant(number)

    def _binary(self, node: ast.expr) -> Value:
        spine = []  # A long sum leans left, and would exhaust Python's stack.
        while isinstance(node, ast.BinOp):
            spine.append(node)
            node = node.left
        factors = [self.value(node)]
        for step in reversed(spine):
            if isinstance(step.op, ast.Mult):
                factors = [self._product(factors), self.value(step.right)]
            else:
                factors = [self.combined(factors, step.op, step.right)]
        return self._product(factors)

    def _product(self, factors: list[Value]) -> Value:
        first, *rest = factors
        return operations.binary(self.builder, ast.Mult(), first, rest[0]) if rest else first

    def combined(self, left: list[Value], operator: ast.operator, node: ast.expr) -> Value:
        """An operator whose `left` side is one value, or two that are yet to be multiplied.

        Unless the function is exact, a product is fused into the sum in which it is written.
        """
        b, subtracts = self.builder, isinstance(operator, ast.Sub)
        fuses = not b.exact and (subtracts or isinstance(operator, ast.Add))
        if fuses and isinstance(node, ast.BinOp) and isinstance(node.op, ast.Mult):
            right = [self.value(node.left), self.value(node.right)]
        else:
            right = [self.value(node)]

        def signed(x: Value) -> Value:
            return operations.negate(b, b.widen(x, FLOAT)) if subtracts else x

        if fuses and _is_real_product(right):
            return operations.multiply_add(b, signed(right[0]), right[1], self._product(left))
        if fuses and _is_real_product(left):
            return operations.multiply_add(b, left[0], left[1], signed(self._product(right)))
        return operations.binary(b, operator, self._product(left), self._product(right))

    def _unary(self, operator: ast.unaryop, operand: ast.expr) -> Value:
        b = self.builder
        if isinstance(operator, ast.Not):
            return b.emit(BOOL, f"xor {self.condition(operand).typed}, true")
        x = self.value(operand)
        if isinstance(operator, ast.Invert):
            return b.emit(INT, f"xor {b.widen(x, INT).typed}, -1")
        return operations.negate(b, x) if isinstance(operator, ast.USub) else b.widen(x, widest(x.kind, INT))

    def _comparison(self, left: Value, operators: list[ast.cmpop], operands: list[ast.expr]) -> Value:
        right = self.value(operands[0])
        holds = operations.compare(self.builder, operators[0], left, right)
        if len(operators) == 1:
            return holds
        return self._choose(
            holds,
            lambda: self._comparison(right, operators[1:], operands[1:]),
            lambda: constant(False),
            self._cheap(*operands[1:]),
        )

    def _logical(self, both: bool, operands: list[ast.expr], read: Callable[[ast.expr], Value]) -> Value:
        def extended(left: Value, right: ast.expr) -> Value:
            arms = (lambda: read(right), lambda: left)
            then, otherwise = arms if both else arms[::-1]
            return self._choose(self.builder.truth(left), then, otherwise, self._cheap(right))

        result = read(operands[0])
        for operand in operands[1:]:
            result = extended(result, operand)
        return result

    def _choose(
        self, test: Value, then: Callable[[], Value], otherwise: Callable[[], Value], eager: bool
    ) -> Value:
        b = self.builder
        if eager:
            return b.select(test, then(), otherwise())
        starts, ends, merge = (b.fresh(), b.fresh()), (b.fresh(), b.fresh()), b.fresh()
        b.branch(test, *starts)
        arms = []
        for start, end, arm in zip(starts, ends, (then, otherwise), strict=True):
            b.start(start)
            arms.append(arm())
            b.jump(end)
        kind = widest(arms[0].kind, arms[1].kind)
        incoming = []
        for end, result in zip(ends, arms, strict=True):
            b.start(end)
            incoming.append(f"[{b.widen(result, kind).text}, %{end}]")
            b.jump(merge)
        b.start(merge)
        return b.emit(kind, f"phi {LLVM_TYPES[kind]} {', '.join(incoming)}")

    def _cheap(self, *nodes: ast.expr) -> bool:
        """Whether these may as well be computed when they are not needed."""
        for node in (inner for outer in nodes for inner in ast.walk(outer)):
            if isinstance(node, ast.Subscript | ast.FloorDiv | ast.Mod):
                return False
            if isinstance(node, ast.Call) and (target := self.global_named(node.func)) is not None:
                operation = _operation(target)
                if operation is None or not operation.cheap:
                    return False
        return True


def table_kind(table: tuple[Any, ...]) -> Kind:
    if not all(isinstance(entry, int | float) for entry in table):
        raise Unsupported("a table is a flat tuple of numbers")
    return INT if all(isinstance(entry, int) for entry in table) else FLOAT


def _operation(target: Any) -> operations.Operation | None:
    tables = {primitives.__name__: operations.OPERATIONS, packs.__name__: pack_operations.OPERATIONS}
    table = tables.get(getattr(target, "__module__", ""))
    return table.get(target.__name__) if table else None


def _is_real_product(factors: list[Value]) -> bool:
    return len(factors) == 2 and any(factor.kind in (FLOAT, PACK) for factor in factors)
