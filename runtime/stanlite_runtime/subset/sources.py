"""Syntax trees of routines and of generated modules, and what their global names mean."""

import ast
import functools
import importlib
import linecache
from collections.abc import Callable, Mapping
from typing import Any

from stanlite_runtime.subset.routines import NestingError, SubsetError

GENERATED = "<generated>"
_PACKAGE = "stanlite_runtime"


def definition_of(function: Callable[..., Any]) -> ast.FunctionDef:
    """A fresh syntax tree of a function, with the line numbers of its file."""
    code = function.__code__
    lines = linecache.getlines(code.co_filename, function.__globals__)
    if not lines:
        raise SubsetError(f"the source of routine {function.__name__} is not in {code.co_filename}")
    start = code.co_firstlineno - 1
    end = max(last for _, last, _, _ in code.co_positions() if last)
    indent = _indent(lines[start])
    # Trailing statements that compile to nothing, and closing brackets, have no position in the code.
    while end < len(lines) and (_indent(lines[end]) > indent or lines[end].lstrip()[:1] in "#)"):
        end += 1
    opening = "\n" * (start - 1) + "if 1:\n" if indent else "\n" * start
    tree = ast.parse(opening + "".join(lines[start:end]), code.co_filename)
    return next(node for node in ast.walk(tree) if isinstance(node, ast.FunctionDef))


def _indent(line: str) -> int:
    return len(line) - len(line.lstrip())


def names_seen_by(function: Callable[..., Any]) -> Mapping[str, Any]:
    """The function's globals, and the variables of any function that encloses it."""
    if not function.__closure__:
        return function.__globals__
    cells = zip(function.__code__.co_freevars, function.__closure__, strict=True)
    return function.__globals__ | {name: cell.cell_contents for name, cell in cells}


def parse_module(text: str) -> tuple[dict[str, ast.FunctionDef], dict[str, Any]]:
    """The functions of a generated module, and the values of its imports and constants."""
    functions: dict[str, ast.FunctionDef] = {}
    names: dict[str, Any] = {}
    for statement in parse_or_compile(ast.parse, text, GENERATED).body:
        match statement:
            case ast.FunctionDef(name=name, decorator_list=[]):
                functions[name] = statement
            case ast.ImportFrom(module=str(module), level=0) if module.partition(".")[0] == _PACKAGE:
                for alias in statement.names:
                    names[alias.asname or alias.name] = _imported(module, alias.name)
            case ast.Assign(targets=[ast.Name(id=name)], value=value):
                names[name] = _constant(value, names)
            case ast.AnnAssign(target=ast.Name(id=name), value=ast.expr() as value):
                names[name] = _constant(value, names)
            case ast.Expr(value=ast.Constant(value=str())):
                pass
            case _:
                raise SubsetError(
                    f"{GENERATED}:{statement.lineno}: a module holds only imports from {_PACKAGE}, "
                    "constants and undecorated functions"
                )
    return functions, names


def parse_or_compile(step: Callable[..., Any], *arguments: Any) -> Any:
    """Run one of Python's own steps, and say plainly when it meets one of Python's limits."""
    try:
        return step(*arguments)
    except (RecursionError, MemoryError) as error:
        raise NestingError("an expression is nested more deeply than Python can compile") from error
    except SyntaxError as error:
        if error.msg.startswith("too many"):
            raise NestingError(
                f"line {error.lineno}: {error.msg}; Python allows 20 nested loops and 100 nested blocks"
            ) from error
        raise SubsetError(f"{error.filename}:{error.lineno}: {error.msg}") from error


@functools.cache
def _imported(module: str, name: str) -> Any:
    try:
        return getattr(importlib.import_module(module), name)
    except (ModuleNotFoundError, AttributeError) as error:
        raise SubsetError(f"cannot import {name} from {module}") from error


def _constant(node: ast.expr, names: Mapping[str, Any]) -> Any:
    match node:
        case ast.Constant(value=int() | float() as value):
            return value
        case ast.Name(id=name) if isinstance(names.get(name), int | float):
            return names[name]
        case ast.UnaryOp(op=ast.USub(), operand=operand):
            return -_constant(operand, names)
        case ast.Tuple(elts=elements):
            return tuple(_constant(element, names) for element in elements)
    raise SubsetError(f"{GENERATED}:{node.lineno}: a constant is a number or a tuple of numbers")
