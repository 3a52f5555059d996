"""The check of `observed=` against a program."""

from stanlite.errors import UsageError
from stanlite.syntax import ast


def check_observed(program: ast.Program, observed: object) -> tuple[str, ...] | None:
    """The names in `observed=`, each of which is that of a datum or a parameter."""
    if observed is None:
        return None
    names = [observed] if isinstance(observed, str) else observed
    if not isinstance(names, list | tuple | set | frozenset) or not all(
        isinstance(name, str) for name in names
    ):
        raise UsageError(f"`observed` must be a list of variables' names, not {observed!r}")
    blocks = (*program.data, *program.transformed_data, *program.parameters)
    known = [each.name for each in blocks if isinstance(each, ast.Declare)]
    for name in names:
        if name not in known:
            raise UsageError(
                f"`observed` names `{name}`, which is not data or a parameter",
                hint=f"there are {', '.join(known)}",
            )
    return tuple(names)
