"""Made-up data that fit a program's declarations, so that it can be explained before there are any."""

from typing import Any

import numpy as np

from stanlite.compiler.constants import evaluator
from stanlite.structure.tape.probes import structured_values
from stanlite.syntax import ast
from stanlite.syntax.walk import variable_names, walk

_SIZE = 3


def placeholder_data(program: ast.Program) -> dict[str, Any]:
    data: dict[str, Any] = {}
    random = np.random.default_rng(0)

    nodes = list(walk(program))
    flags = variable_names(*(node.condition for node in nodes if isinstance(node, ast.If)))
    flags -= variable_names(*(node for node in nodes if isinstance(node, ast.SizedType)))
    flags -= variable_names(*(node.upper for node in nodes if isinstance(node, ast.For)))

    def made_up(declared: ast.SizedType, outer: tuple[int, ...], is_flag: bool = False) -> Any:
        evaluate = evaluator(data, program.functions)
        shape = (*outer, *(int(evaluate(size)) for size in declared.shape))
        if declared.members:
            return tuple(made_up(member, shape) for member in declared.members)
        if declared.is_structured:
            return structured_values(declared.keyword, random.normal(size=(*shape, 1)))[..., 0]
        low = -np.inf if declared.lower is None else evaluate(declared.lower)
        high = np.inf if declared.upper is None else evaluate(declared.upper)
        if declared.keyword == "int":
            # A flag is off, a size is small, and a container's values serve as indexes, counts or binary outcomes.
            values = (
                np.resize([1, 0, 1] if np.all(np.equal(low, 0)) else 1, shape)
                if shape
                else _SIZE * (high > 1 and not is_flag)
            )
            return np.clip(values, low, high).astype(int)
        start = np.where(np.isfinite(low), low, np.minimum(np.subtract(high, 2), 0.5))
        return start + random.uniform(0.1, 0.9, shape) * np.minimum(high - start, 2)

    for each in program.data:
        data[each.name] = made_up(each.declared, (), each.name in flags)
    return data
