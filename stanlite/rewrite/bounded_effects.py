"""Integrates bounded random effects out of a prior, which leaves CDFs of their hyperparameters.

With no data to hold them, such effects form a funnel that no estimator gets to the bottom of.
"""

from dataclasses import replace

from stanlite.library.table import univariate_distributions
from stanlite.structure.forms import bounds_of, density_parts
from stanlite.syntax import ast
from stanlite.syntax.walk import variable_names, walk
from stanlite.typecheck.names import Namer, template


def without_bounded_effects(program: ast.Program) -> ast.Program:
    """A program of prior terms with the same integral. What is added is not typed."""
    for parameter in program.parameters:
        uses = [statement for statement in program.model if parameter.name in variable_names(statement)]
        elsewhere = variable_names(*program.parameters, *program.transformed_parameters)
        if len(uses) != 1 or parameter.name in elsewhere or not _has_literal_bounds(parameter.declared):
            continue
        if (mass := _integrated(uses[0], parameter, Namer(program))) is not None:
            program = replace(
                program,
                parameters=tuple(other for other in program.parameters if other is not parameter),
                model=tuple(mass if statement is uses[0] else statement for statement in program.model),
            )
    return program


def _has_literal_bounds(declared: ast.SizedType) -> bool:
    """Of a sequence of reals. Other bounds could be infinite."""
    bounds = list(bounds_of(declared))
    if not bounds or declared.members or len(declared.shape) != 1:
        return False
    return all(isinstance(node, ast.IntLiteral | ast.RealLiteral | ast.Unary) for node in walk(*bounds))


def _integrated(statement: ast.Stmt, parameter: ast.Declare, namer: Namer) -> ast.Stmt | None:
    """The log mass, if `statement` is one density of the whole parameter, or a loop of one for each element."""
    declared, variate = parameter.declared, ast.Variable(parameter.name)
    loop = ast.For(namer.fresh("element"), ast.IntLiteral(1), declared.shape[0], statement)
    call = _density_in(statement)
    if isinstance(statement, ast.For) and (statement.lower, statement.upper) == (loop.lower, loop.upper):
        loop, call = statement, _density_in(statement.body)
    index = (ast.Variable(loop.name),)
    if call is None or call.args[0] != (ast.Indexed(variate, index) if loop is statement else variate):
        return None
    args, parts = call.args[1:], density_parts(call.name)
    family = None if parts is None or parts[1] else univariate_distributions().get(parts[0])
    if family is None or not family.lcdf or family.support != (None, None) or family.name == "von_mises":
        return None
    if parameter.name in variable_names(*args) or (loop is statement and any(arg.type.rank for arg in args)):
        return None
    if any(isinstance(node, ast.Call) and node.user_defined for node in walk(call)):
        return None
    args = tuple(ast.Indexed(arg, index) if arg.type.rank else arg for arg in args)

    def tail(suffix: str, end: ast.Expr) -> ast.Expr:
        return ast.Call(f"{family.name}_{suffix}", (end, *args), bool(args), span=call.span)

    if declared.lower and declared.upper:
        mass = template("log_diff_exp(a, b)", a=tail("lcdf", declared.upper), b=tail("lcdf", declared.lower))
    else:
        mass = tail("lccdf" if declared.lower else "lcdf", next(bounds_of(declared)))
    return replace(loop, body=ast.TargetAdd(mass, role=ast.Role.PRIOR, span=call.span))


def _density_in(statement: ast.Stmt) -> ast.Call | None:
    match statement:
        case ast.Block((only,)):
            return _density_in(only)
        case ast.Tilde(lower=None, upper=None, density=call) | ast.TargetAdd(ast.Call() as call):
            return call
    return None
