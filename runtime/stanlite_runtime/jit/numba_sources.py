"""A generated function as bytecode, in which numba finds the subset's meaning."""

import ast
import itertools
from collections.abc import Callable, Container, Iterator
from typing import Any

from stanlite_runtime.jit.locals import assigned_by, count_reads, statements_in
from stanlite_runtime.jit.values import parameters_of
from stanlite_runtime.subset.sources import GENERATED, parse_or_compile

ADDRESS = "address of "  # Before a function's name, the global that gives its address.
_MOST_NESTED_LOOPS = 20  # Python's limit, which the direct translator does not have.


def python_function(
    definition: ast.FunctionDef, functions: Container[str], namespace: dict[str, Any]
) -> Callable[..., Any]:
    """The function, with `namespace` as its globals. `functions` are those of its module. Changes `definition`."""
    parameters = [ast.arg(parameter.arg) for parameter in parameters_of(definition)]
    body = _within_nesting_limit(definition.body, _MOST_NESTED_LOOPS)
    # Each local starts at zero. An int widens to whatever type the local has.
    unset = set(_read_while_unset(body, {parameter.arg for parameter in parameters})) & set(assigned_by(body))
    body = [*(_assignment(name, ast.Constant(0)) for name in sorted(unset)), *body]
    header: Any = ast.parse(f"def {definition.name}(): pass")
    header.body[0].args.args, header.body[0].body = parameters, body
    local_names = {parameter.arg for parameter in parameters}.union(assigned_by(body))

    def plain(node: Any, is_called: bool) -> Any:
        if isinstance(node, ast.Name) and node.id not in local_names:
            if node.id in functions and not is_called:
                return ast.Call(_name(ADDRESS + node.id), [], [])
            # numba would lock a local's type to that of a global that is assigned to it.
            node = ast.Constant(value) if isinstance(value := namespace.get(node.id), int | float) else node
        # It cannot store a literal bool in a wider variable.
        return ast.Constant(int(node.value)) if isinstance(getattr(node, "value", None), bool) else node

    for node in list(ast.walk(header)):
        for field, child in ast.iter_fields(node):
            plainer = (
                [plain(x, False) for x in child] if isinstance(child, list) else plain(child, field == "func")
            )
            setattr(node, field, plainer)
    for node in ast.walk(header):
        if not hasattr(node, "lineno"):
            ast.copy_location(node, definition)
    made: dict[str, Callable[..., Any]] = {}
    exec(parse_or_compile(compile, header, GENERATED, "exec"), namespace, made)
    return made[definition.name]


def _name(name: str) -> ast.expr:
    return ast.Name(name, ast.Load())


def _assignment(name: str, value: ast.expr) -> ast.stmt:
    return ast.Assign([ast.Name(name, ast.Store())], value)


def _read_while_unset(block: list[ast.stmt], assigned: set[str]) -> Iterator[str]:
    """The names that some path may read before it assigns them."""
    for statement in block:
        if isinstance(statement, ast.If | ast.For | ast.While):
            head = statement.iter if isinstance(statement, ast.For) else statement.test
            yield from count_reads([ast.Expr(head)]).keys() - assigned
            counter = {ast.unparse(statement.target)} if isinstance(statement, ast.For) else set()
            yield from _read_while_unset(statement.body, assigned | counter)
            yield from _read_while_unset(statement.orelse, set(assigned))
        else:
            yield from count_reads([statement]).keys() - assigned
            assigned.update(assigned_by([statement]))


def _has_loops(block: list[ast.stmt]) -> bool:
    return any(isinstance(statement, ast.For | ast.While) for statement in statements_in(block))


def _within_nesting_limit(block: list[ast.stmt], loops_left: int) -> list[ast.stmt]:
    result: list[ast.stmt] = []
    for statement in block:
        if isinstance(statement, ast.For | ast.While) and loops_left == 1 and _has_loops(statement.body):
            result += _as_one_loop(statement)
            continue
        if isinstance(statement, ast.If | ast.For | ast.While):
            inside = loops_left - (not isinstance(statement, ast.If))
            statement.body = _within_nesting_limit(statement.body, inside)
            statement.orelse = _within_nesting_limit(statement.orelse, inside)
        result.append(statement)
    return result


def _as_one_loop(nest: ast.stmt) -> list[ast.stmt]:
    """Loops with no `break` or `continue` as one, which runs the straight stretch that a variable names."""
    stretches: list[list[ast.stmt]] = [[]]  # The first stands for the end.
    serial = itertools.count()

    def stretch(*statements: ast.stmt) -> int:
        stretches.append(list(statements))
        return len(stretches) - 1

    def jump(to: int) -> ast.stmt:
        return _assignment("next stretch", ast.Constant(to))

    def start_of(block: list[ast.stmt], then: int) -> int:
        for statement in reversed(block):
            if isinstance(statement, ast.If) and _has_loops([statement]):
                yes, no = (jump(start_of(arm, then)) for arm in (statement.body, statement.orelse))
                then = stretch(ast.If(statement.test, [yes], [no]))
            elif isinstance(statement, ast.While):
                head = stretch()
                stretches[head] = [
                    ast.If(statement.test, [jump(start_of(statement.body, head))], [jump(then)])
                ]
                then = head
            elif isinstance(statement, ast.For):
                then = start_of(_as_while(statement, next(serial)), then)
            else:
                then = stretch(statement, jump(then))
        return then

    first = jump(start_of([nest], 0))
    cases: list[ast.stmt] = [
        ast.If(ast.Compare(_name("next stretch"), [ast.Eq()], [ast.Constant(number)]), statements, [])
        for number, statements in reversed(list(enumerate(stretches))[1:])
    ]
    return [first, ast.While(_name("next stretch"), cases, [])]


def _as_while(loop: ast.For, serial: int) -> list[ast.stmt]:
    assert isinstance(loop.iter, ast.Call)
    bounds, counter, end = loop.iter.args, f"counter {serial}", f"end {serial}"
    start, stop = bounds[:2] if len(bounds) > 1 else (ast.Constant(0), bounds[0])
    step = ast.literal_eval(bounds[2]) if len(bounds) > 2 else 1
    going = ast.Compare(_name(counter), [ast.Lt() if step > 0 else ast.Gt()], [_name(end)])
    advance = _assignment(counter, ast.BinOp(_name(counter), ast.Add(), ast.Constant(step)))
    body = [ast.Assign([loop.target], _name(counter)), *loop.body, advance]
    return [_assignment(counter, start), _assignment(end, stop), ast.While(going, body, [])]
