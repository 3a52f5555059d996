"""How closely a program must agree with Stan."""

from stanlite.library.table import entries, normalised_name
from stanlite.rewrite.tildes import expand_tildes
from stanlite.syntax import ast
from stanlite.syntax.walk import walk

EXACT, SOLVED, APPROXIMATED = 1e-9, 1e-5, 1e-4
_SOLVERS = ("ode_", "integrate_", "dae", "solve_", "algebra_solver", "laplace_marginal")


def tolerance_of(program: ast.Program) -> tuple[float, list[str]]:
    """The relative tolerance and, if it is not the tightest, the reason."""
    used = {call.name for call in _calls(expand_tildes(program, normalised=True)) if not call.user_defined}
    if names := [name for name in sorted(used) if any(e.approximated for e in entries().get(name, ()))]:
        return APPROXIMATED, [f"the tolerance is {APPROXIMATED:.0e}, as Stan approximates {', '.join(names)}"]
    if names := [name for name in sorted(used) if name.startswith(_SOLVERS)]:
        return SOLVED, [f"the tolerance is {SOLVED:.0e}, as a solver runs: {', '.join(names)}"]
    return EXACT, []


def _calls(program: ast.Program) -> list[ast.Call]:
    """Those that the density can reach: generated quantities and unused functions do not count."""
    pending: list[ast.Node] = [
        *(*program.data, *program.transformed_data, *program.parameters),
        *(*program.transformed_parameters, *program.model),
    ]
    unreached, calls = list(program.functions), []
    while pending:
        nodes = list(walk(*pending))
        calls += [node for node in nodes if isinstance(node, ast.Call)]
        names = {normalised_name(node.name) for node in nodes if isinstance(node, ast.Call | ast.Variable)}
        pending = [function for function in unreached if function.name in names]
        unreached = [function for function in unreached if function.name not in names]
    return calls
