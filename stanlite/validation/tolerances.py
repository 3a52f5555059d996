"""How closely a program must agree with Stan."""

from stanlite.library.table import entries
from stanlite.syntax import ast
from stanlite.typecheck.refusals import reached_nodes
from stanlite.typecheck.tildes import expand_tildes

EXACT, SOLVED, APPROXIMATED = 1e-9, 1e-5, 1e-4
SINGLE = 2e-6  # For a translation in float32: about 16 units in its last place.
SINGLE_CONSTANTS = 1e-5  # PyTensor folds constants such as sqrt(2) in float32, and terms may then cancel.
NOISE_MARGIN = 10  # A tolerance, as a multiple of measured rounding.
HOPELESS = 1e-3  # A point that would need a wider tolerance is left out.
_SOLVERS = ("ode_", "integrate_", "dae", "solve_", "algebra_solver")


def tolerance_of(program: ast.Program) -> tuple[float, list[str]]:
    """The relative tolerance and, if it is not the tightest, the reason."""
    used = _built_ins(program)
    if names := [name for name in used if _is_approximated(name)]:
        return APPROXIMATED, [f"the tolerance is {APPROXIMATED:.0e}, as Stan approximates {', '.join(names)}"]
    if names := [name for name in used if name.startswith(_SOLVERS)]:
        return SOLVED, [f"the tolerance is {SOLVED:.0e}, as a solver runs: {', '.join(names)}"]
    return EXACT, []


def iterative_functions(program: ast.Program) -> list[str]:
    """The built-ins that the density reaches, and whose values are good only to a solver's tolerance."""
    return [name for name in _built_ins(program) if name.startswith((*_SOLVERS, "laplace_marginal"))]


def _built_ins(program: ast.Program) -> list[str]:
    calls = _calls(expand_tildes(program, normalised=True))
    return sorted({call.name for call in calls if not call.user_defined})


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
