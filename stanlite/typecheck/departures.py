"""Calls whose value can be far from CmdStan's, because Stan 2.39's code departs from its manual."""

import re
from collections.abc import Callable, Collection, Iterable, Sequence
from typing import Any, NamedTuple

from stanlite.errors import StanliteError, warn
from stanlite.syntax import ast
from stanlite.syntax.spans import NOWHERE
from stanlite.syntax.walk import variable_names
from stanlite.typecheck.refusals import reached_nodes

WAY_OUT = "a likelihood written as a function means the same to both"
_BUILT_IN = re.compile(r"laplace_(?:marginal|latent)_(?:tol_)?(poisson_log|bernoulli_logit)_")
_DIFFERENCES = {
    "poisson_log": (
        "the Poisson likelihood of a Laplace approximation follows Stan's manual, and CmdStan 2.39 gives other "
        "numbers unless each latent value has exactly one outcome"
    ),
    "bernoulli_logit": (
        "the Bernoulli likelihood of a Laplace approximation reads `y_index` as indexes where they can be, as "
        "Stan's manual says, and otherwise as numbers of trials, as CmdStan 2.39 always does"
    ),
}


class Suspect(NamedTuple):
    """A call that departs for some outcomes and indexes. Inside a function, those are not known beforehand."""

    call: ast.Call
    family: str
    in_function: bool


def suspects_in(functions: Sequence[ast.Function], *roots: ast.Node) -> tuple[Suspect, ...]:
    """`roots` are typed."""
    found = [
        (node, match[1])
        for node in reached_nodes(ast.Program(tuple(functions), span=NOWHERE), *roots)
        if isinstance(node, ast.Call) and not node.user_defined and (match := _BUILT_IN.match(node.name))
    ]
    direct = {id(node) for node in reached_nodes(ast.Program(span=NOWHERE), *roots)} if found else set()
    return tuple(Suspect(call, family, id(call) not in direct) for call, family in found)


def _agrees(suspect: Suspect, known: Collection[str], evaluate: Callable[[ast.Expr], Any]) -> bool:
    """Whether CmdStan is sure to give our number, if it gives one at all."""
    arguments = suspect.call.args[:2]
    if suspect.in_function or not all(name in known for name in variable_names(*arguments)):
        return False
    try:
        y, y_index = (list(evaluate(argument)) for argument in arguments)
    except StanliteError:  # The call may be in a branch that never runs.
        return False
    if suspect.family == "poisson_log":
        return sorted(y_index) == list(range(1, len(y) + 1))
    return max(y, default=0) > 1 or set(y_index) == {1}


def departures(
    suspects: Iterable[Suspect], known: Collection[str], evaluate: Callable[[ast.Expr], Any]
) -> tuple[str, ...]:
    """A sentence for each place, unless the `known` variables show that it is safe."""
    sentences = (
        f"line {suspect.call.span.location.line}: {_DIFFERENCES[suspect.family]}"
        for suspect in suspects
        if not _agrees(suspect, known, evaluate)
    )
    return tuple(dict.fromkeys(sentences))


def warn_of(sentences: Iterable[str]) -> None:
    for sentence in sentences:
        warn(f"{sentence}; {WAY_OUT}")
