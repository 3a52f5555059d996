"""Valid Stan that stanlite cannot run, which is refused before any work starts."""

from stanlite.errors import UnsupportedError
from stanlite.library.table import normalised_name
from stanlite.syntax import ast
from stanlite.syntax.limits import MAX_ELEMENTS
from stanlite.syntax.walk import walk


def reached_nodes(program: ast.Program, *roots: ast.Node) -> list[ast.Node]:
    """Those of `roots`, and of the user's functions that they can reach. `~` counts as its density's call."""
    pending, unreached, reached = list(roots), list(program.functions), []
    while pending:
        nodes = list(walk(*pending))
        nodes += [node.density for node in nodes if isinstance(node, ast.Tilde) and node.density]
        reached += nodes
        names = {normalised_name(node.name) for node in nodes if isinstance(node, ast.Call | ast.Variable)}
        pending = [function for function in unreached if function.name in names]
        unreached = [function for function in unreached if function.name not in names]
    return reached


def _refuse_huge(declaration: ast.Declare) -> None:
    """Sizes that are not literals are checked when they are known."""
    for size in declaration.declared.shape:
        if isinstance(size, ast.IntLiteral) and size.value > MAX_ELEMENTS:
            problem = f"a size of `{declaration.name}` is {size.value}"
            raise UnsupportedError(
                f"{problem}, but must be between 0 and {MAX_ELEMENTS:,}", size.span.location
            )


def refuse_unsupported(program: ast.Program) -> None:
    """`program` is typed. A function that nothing calls may hold anything."""
    blocks = (
        *(*program.data, *program.transformed_data, *program.parameters),
        *(*program.transformed_parameters, *program.model, *program.generated_quantities),
    )
    for node in reached_nodes(program, *blocks):
        if isinstance(node, ast.Declare):
            _refuse_huge(node)
        if isinstance(node, ast.Function) and node.body and node.name.endswith("_lp"):
            inside = reached_nodes(program, node.body)
            if any(other is node for other in inside):
                for read in (other for other in inside if isinstance(other, ast.GetTarget)):
                    problem = f"`target()` in the recursive function `{node.name}` is not supported"
                    raise UnsupportedError(problem, read.span.location)
