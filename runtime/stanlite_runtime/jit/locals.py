"""Where a function assigns and reads its local variables."""

import ast
from collections import Counter
from collections.abc import Callable, Iterator, Sequence


def nodes_in(root: ast.AST) -> list[ast.AST]:
    """As `ast.walk`, which takes a third of a translation's time, but without contexts and operators."""
    found = [root]
    for node in found:
        if type(node) is not ast.Name and type(node) is not ast.Constant:
            for value in vars(node).values():
                if type(value) is list:
                    found += [item for item in value if isinstance(item, ast.AST)]
                elif isinstance(value, ast.expr):
                    found.append(value)
    return found


def assigned_within(definition: ast.FunctionDef) -> dict[ast.stmt, dict[str, None]]:
    """The names that the function, and each branch and loop in it, may assign."""
    found: dict[ast.stmt, dict[str, None]] = {}

    def visit(statement: ast.stmt, names: dict[str, None]) -> None:
        if isinstance(statement, ast.If | ast.For | ast.While | ast.FunctionDef):
            inner = found[statement] = dict.fromkeys(_targets(statement))
            for child in statement.body + getattr(statement, "orelse", []):
                visit(child, inner)
            names.update(inner)
        else:
            names.update(dict.fromkeys(_targets(statement)))

    visit(definition, {})
    return found


def _targets(statement: ast.stmt) -> Iterator[str]:
    if isinstance(statement, ast.Assign):
        targets = statement.targets
    elif isinstance(statement, ast.AugAssign | ast.AnnAssign | ast.For):
        targets = [statement.target]
    else:
        return
    for target in targets:
        for part in target.elts if isinstance(target, ast.Tuple) else [target]:
            if isinstance(part, ast.Name):
                yield part.id


def is_innermost(loop: ast.For | ast.While) -> bool:
    return not any(isinstance(inner, ast.For | ast.While) for inner in statements_in(loop.body))


def statements_in(body: Sequence[ast.stmt]) -> Iterator[ast.stmt]:
    for statement in body:
        yield statement
        if isinstance(statement, ast.If | ast.For | ast.While):
            yield from statements_in(statement.body + statement.orelse)


def private_to_iterations(definition: ast.FunctionDef, is_simd: Callable[[ast.For], bool]) -> set[str]:
    """Locals that appear only in innermost `simd` loops, and are assigned in each before they are read.

    One that is assigned under a condition seems to carry a value from one iteration to the next, which
    stops the loop from vectorising. Iterations of a `simd` loop are independent, so it may start afresh.
    """
    private: set[str] = set()
    shared = {argument.arg for argument in definition.args.posonlyargs + definition.args.args}

    def scan(body: list[ast.stmt], written: set[str] | None) -> None:
        for statement in body:
            read = _names_read(statement)
            shared.update(read if written is None else read - written)
            (shared if written is None else written).update(_targets(statement))
            if isinstance(statement, ast.For) and is_simd(statement) and is_innermost(statement):
                inner: set[str] = set()
                scan(statement.body, inner)
                private.update(inner)
            elif isinstance(statement, ast.If | ast.For | ast.While):
                scan(statement.body + statement.orelse, written)

    scan(definition.body, None)
    return private - shared


def _names_read(statement: ast.stmt) -> set[str]:
    """Those of the statement itself, not of the statements inside it."""
    own: ast.AST = statement
    if isinstance(statement, ast.If | ast.While):
        own = statement.test
    elif isinstance(statement, ast.For):
        own = statement.iter
    updates = isinstance(statement, ast.AugAssign)
    names = (node for node in nodes_in(own) if isinstance(node, ast.Name))
    return {name.id for name in names if updates or isinstance(name.ctx, ast.Load)}


def fragile_reductions(
    loop: ast.For, simd: bool, is_accumulate: Callable[[ast.expr], bool]
) -> dict[str, ast.operator]:
    """Flags, and sums under a condition, that an innermost loop updates and uses in no other way.

    LLVM often simplifies these into forms that it cannot vectorise. So each iteration gathers its own
    part, which is then joined to the whole in one step.
    """
    uses: dict[str, set[type[ast.operator] | None]] = {name: {None} for name in _targets(loop)}
    for statement in statements_in(loop.body):
        if isinstance(statement, ast.Break):
            return {}
        operator, change = _as_update(statement, simd, is_accumulate)
        for name in _targets(statement):
            uses.setdefault(name, set()).add(operator)
        for name in _names_read(statement if change is None else ast.Expr(change)):
            uses.setdefault(name, set()).add(None)
    conditional = assigned_by([statement for statement in loop.body if isinstance(statement, ast.If)])
    return {
        name: operator()
        for name, (operator, *others) in uses.items()
        if operator and not others and (operator is not ast.Add or name in conditional)
    }


def _as_update(
    statement: ast.stmt, simd: bool, is_accumulate: Callable[[ast.expr], bool]
) -> tuple[type[ast.operator], ast.expr] | tuple[None, None]:
    """The operator and operand of an update whose order does not matter."""
    match statement:
        case ast.AugAssign(ast.Name(), ast.BitOr() | ast.BitAnd() as operator, change):
            return type(operator), change
        case ast.AugAssign(ast.Name(), ast.Add() | ast.Sub(), change) if simd:
            return ast.Add, change
        case ast.Assign([ast.Name(name)], ast.Call(ast.Name("int"), [value]) | value):
            match value:
                case ast.BinOp(ast.Name(old), ast.BitOr() | ast.BitAnd() as operator, change) if old == name:
                    return type(operator), change
                case ast.Call(function, [ast.Name(old), change]) if old == name and is_accumulate(function):
                    return (ast.Add, change) if value is statement.value else (None, None)
    return None, None


def count_reads(body: Sequence[ast.stmt]) -> Counter[str]:
    """How many statements read each name."""
    return Counter(name for statement in statements_in(body) for name in _names_read(statement))


def assigned_by(body: Sequence[ast.stmt]) -> list[str]:
    return list(dict.fromkeys(name for statement in statements_in(body) for name in _targets(statement)))
