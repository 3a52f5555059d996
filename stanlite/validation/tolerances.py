"""How closely a program must agree with Stan."""

from stanlite.library.table import entries
from stanlite.rewrite.tildes import expand_tildes
from stanlite.semantics.refusals import reached_nodes
from stanlite.syntax import ast

EXACT, SOLVED, APPROXIMATED = 1e-9, 1e-5, 1e-4
_SOLVERS = ("ode_", "integrate_", "dae", "solve_", "algebra_solver")


def tolerance_of(program: ast.Program) -> tuple[float, list[str]]:
    """The relative tolerance and, if it is not the tightest, the reason."""
    used = {call.name for call in _calls(expand_tildes(program, normalised=True)) if not call.user_defined}
    if names := [name for name in sorted(used) if _is_approximated(name)]:
        return APPROXIMATED, [f"the tolerance is {APPROXIMATED:.0e}, as Stan approximates {', '.join(names)}"]
    if names := [name for name in sorted(used) if name.startswith(_SOLVERS)]:
        return SOLVED, [f"the tolerance is {SOLVED:.0e}, as a solver runs: {', '.join(names)}"]
    return EXACT, []


def _is_approximated(name: str) -> bool:
    """Stan stops short of a Laplace approximation's mode, which shows in the gradient."""
    return name.startswith("laplace_marginal") or any(entry.approximated for entry in entries().get(name, ()))


def _calls(program: ast.Program) -> list[ast.Call]:
    """Those that the density can reach: generated quantities and unused functions do not count."""
    nodes = reached_nodes(
        program,
        *(*program.data, *program.transformed_data, *program.parameters),
        *(*program.transformed_parameters, *program.model),
    )
    return [node for node in nodes if isinstance(node, ast.Call)]
