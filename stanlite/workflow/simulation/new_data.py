"""New data for a fit's predictions, from which the outcomes may be left out."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from stanlite.compiler.constants import evaluator
from stanlite.data.checks import load_data, updated
from stanlite.data.readers import Overrides, read_data
from stanlite.errors import DataError, UsageError
from stanlite.structure.ancestral.outcomes import OutcomeSampler
from stanlite.structure.graph import FactorGraph
from stanlite.structure.model_structure import ModelStructure
from stanlite.structure.tape.nodes import DATA, VARIES
from stanlite.syntax import ast
from stanlite.syntax.spans import Span, place_of
from stanlite.syntax.walk import variable_names

if TYPE_CHECKING:
    from stanlite.model import Model


def with_new_data(model: Model, data: object) -> tuple[Model, tuple[str, ...], dict[str, Any]]:
    """The model with these data; the outcomes whose values only stand in; and the outcomes that were given."""
    declarations, functions, structure = model._program.data, model._program.functions, model._structure
    sources = updated(declarations, model._data, data)
    given = read_data(data, {each.name: len(each.declared.shape) for each in declarations})
    outcomes = structure.graph.names_of(structure.roles.data, structure.graph.data)
    needed = variable_names(*(each.declared for each in declarations))
    absent = [
        each
        for each in declarations
        if each.name in outcomes
        and given.get(each.name) is None
        and each.name not in needed
        and not each.declared.members
    ]
    others = load_data([each for each in declarations if each not in absent], sources, functions)
    evaluate = evaluator(dict(others), functions)
    stand_ins = {
        each.name: value
        for each in absent
        if (value := _stand_in(each.declared, model.data[each.name], evaluate)) is not None
    }
    new = model.with_data([*sources, Overrides(stand_ins)])
    return new, tuple(stand_ins), {name: new.data[name] for name in outcomes if given.get(name) is not None}


def _stand_in(declared: ast.SizedType, old: Any, evaluate: Any) -> Any:
    """Values that fit the declaration, or None if the old ones still do."""
    shape = tuple(int(evaluate(size)) for size in declared.shape)
    low, high = (
        end if bound is None else evaluate(bound)
        for bound, end in ((declared.lower, -np.inf), (declared.upper, np.inf))
    )
    if np.shape(old) == shape and np.all((low <= old) & (old <= high)):
        return None
    if min(shape, default=0) < 0:
        raise DataError(f"the new data give an outcome the size {shape}")
    return np.clip(np.resize(old, shape), low, high).astype(np.asarray(old).dtype)


def require_same_parameters(fitted: ModelStructure, graph: FactorGraph) -> None:
    """Those that stand for unseen outcomes are drawn afresh, and so may differ."""
    for old, new in zip(fitted.graph.parameters, graph.parameters, strict=True):
        if old.ids.shape != new.ids.shape and not (
            old.ids.size and np.isin(old.ids, fitted.roles.unseen).all()
        ):
            raise UsageError(
                f"with the new data `{old.name}` has the size {list(new.ids.shape)}, but it was fitted with "
                f"{list(old.ids.shape)}",
                old.span.location,
                "keep the data that size the parameters; to predict for a new group, fit with a place for it",
            )


def _summaries(graph: FactorGraph) -> dict[Span, list[float]]:
    """The sums and other reductions of data alone that the target or a bound reads, by their place in the program."""
    tape, found = graph.tape, defaultdict[Span, list[float]](list)
    chosen = tape.made_by("sum", "reduce", "call") & tape.having(DATA) & ~tape.having(VARIES)
    for nodes, block in tape.within(
        chosen & tape.ancestors(graph.terms.node[tape.has(graph.terms.node, VARIES)])
    ):
        found[block.site.span] += tape.value[nodes].tolist()
    return found


def changed_summaries(fitted: FactorGraph, sampler: OutcomeSampler) -> Iterator[str]:
    """A predictor that is centred on its own mean is centred elsewhere in the new data, with the old coefficients."""
    before, count = _summaries(fitted), len(sampler.data)
    for span, values in _summaries(sampler.graph).items():
        is_shared = len(before.get(span, ())) == len(values) and (len(values) != count or count == 1)
        if is_shared and not np.allclose(values, before[span], 1e-9, 0, True):
            yield (
                f"{place_of(span)}: this summarises the data, and has another value for the new ones. If it centres or "
                "scales a predictor, the parameters no longer mean what they did: pass its fitted value as data"
            )
