"""The type checker's entry points.

Each returns a copy of its tree with these notes filled in: every expression's `type`; the `signature` of
each call, whose parameters may be promotions of the argument types, and whether it is `user_defined`; the
`signature` of each function passed as an argument; and the `density` of each `~`. Spans, roles and groups
are kept, and other notes are ignored, so a tree may be checked again. A fault raises `ProgramError`.
"""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import PurePath

from stanlite.errors import warn
from stanlite.syntax import ast
from stanlite.syntax.types import Type
from stanlite.typecheck.callbacks import check_second_order
from stanlite.typecheck.declarations import check_declaration
from stanlite.typecheck.expressions import typed
from stanlite.typecheck.functions import check_function, check_functions, plain_jacobians
from stanlite.typecheck.scopes import Binder, Binding, Region, Scope, error
from stanlite.typecheck.statements import check_statement


def check_program(program: ast.Program, strict: bool = False, expanded: bool = False) -> ast.Program:
    """Check a whole program.

    Unless `strict`, what only older versions of Stan allowed is accepted. A real `x` used as a condition then
    becomes `x != 0`, with a notice; nothing else in the tree ever changes. In an `expanded` program,
    `_lupdf` may stand wherever a `~` stood.
    """
    scope = Scope(Region.FUNCTIONS, strict, expanded=expanded)
    if strict:
        scope.model_name = f"{PurePath(program.span.source.filename).stem}_model"
    else:
        scope.real_conditions = []
        scope.plain_jacobians = plain_jacobians(program.functions)

    def declarations(region: Region, body: tuple[ast.Declare, ...]) -> tuple[ast.Declare, ...]:
        scope.region = region
        return tuple(check_declaration(stmt, scope, Binder.BLOCK) for stmt in body)

    def statements(region: Region, body: tuple[ast.Stmt, ...]) -> tuple[ast.Stmt, ...]:
        scope.region = region
        return tuple(
            check_declaration(stmt, scope, Binder.BLOCK)
            if isinstance(stmt, ast.Declare) and region is not Region.MODEL
            else check_statement(stmt, scope)
            for stmt in body
        )

    with _refusing_depth(program):
        functions = check_functions(program.functions, scope)
        data = declarations(Region.DATA, program.data)
        transformed_data = statements(Region.TRANSFORMED_DATA, program.transformed_data)
        parameters = declarations(Region.PARAMETERS, program.parameters)
        transformed_parameters = statements(Region.TRANSFORMED_PARAMETERS, program.transformed_parameters)
        with scope.nested():
            model = statements(Region.MODEL, program.model)
        generated = statements(Region.GENERATED_QUANTITIES, program.generated_quantities)
    for callback in scope.second_order:
        check_second_order(callback, functions)
    if scope.real_conditions:
        place = scope.real_conditions[0].span.location
        notice = f"{place}: a real as a condition is older Stan, and is read as `!= 0`"
        warn(notice)
    return replace(
        program,
        functions=functions,
        data=data,
        transformed_data=transformed_data,
        parameters=parameters,
        transformed_parameters=transformed_parameters,
        model=model,
        generated_quantities=generated,
    )


def check_statements(
    statements: Sequence[ast.Stmt], variables: Mapping[str, Type], functions: Sequence[ast.Function] = ()
) -> tuple[ast.Stmt, ...]:
    """Check statements outside any block, and so under no block's rules.

    `variables` count as data, and may be assigned. Only the headings of `functions` are read.
    """
    scope = _fragment_scope(variables, functions)
    checked = []
    for stmt in statements:
        with _refusing_depth(stmt):
            checked.append(check_statement(stmt, scope))
    return tuple(checked)


def check_expression(
    expr: ast.Expr, variables: Mapping[str, Type], functions: Sequence[ast.Function] = ()
) -> ast.Expr:
    """Check one expression, under the rules of `check_statements`."""
    with _refusing_depth(expr):
        return typed(expr, _fragment_scope(variables, functions))


def check_library_function(function: ast.Function) -> ast.Function:
    """Check library text, with the freedoms that `stanlite.library.entries` lists."""
    return check_function(function, Scope(Region.LIBRARY))


def check_library_functions(
    functions: Sequence[ast.Function], known: Sequence[ast.Function]
) -> tuple[ast.Function, ...]:
    """Check library text of functions that may call each other, and those that are `known`."""
    scope = _fragment_scope({}, known)
    scope.region = Region.LIBRARY
    return check_functions(functions, scope)


def _fragment_scope(variables: Mapping[str, Type], functions: Sequence[ast.Function]) -> Scope:
    scope = Scope(Region.FRAGMENT)
    scope.variables = {name: Binding(type_, Region.DATA, Binder.LOCAL) for name, type_ in variables.items()}
    for function in functions:
        if function.body is not None:
            scope.functions.setdefault(function.name, []).append(function.signature)
    return scope


@contextmanager
def _refusing_depth(node: ast.Node) -> Iterator[None]:
    try:
        yield
    except RecursionError:
        raise error("the program is nested too deeply", node, "give names to the inner parts") from None
