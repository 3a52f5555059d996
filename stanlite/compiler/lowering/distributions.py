"""Lowers the vectorised functions of a univariate distribution to one loop over their arguments."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from contextlib import nullcontext

from stanlite.compiler import ir
from stanlite.compiler.ir import Atom
from stanlite.compiler.lowering import formulas
from stanlite.compiler.lowering.arguments import common_shape
from stanlite.compiler.lowering.frames import Argument, Frame
from stanlite.compiler.lowering.values import (
    Computed,
    Grid,
    Index,
    Value,
    converted,
    copied,
    element_of,
    settled,
)
from stanlite.library.entries import Condition, Vectorised
from stanlite.syntax.types import INT, REAL, Type
from stanlite.syntax.walk import variable_names


def lower(frame: Frame, entry: Vectorised, args: Sequence[Argument], result: Type) -> Value:
    build, distribution = frame.build, entry.distribution
    specs = distribution.params if entry.suffix == "rng" else (distribution.variate, *distribution.params)
    values = {s.name: converted(build, a.value, a.type, s.type) for s, a in zip(specs, args, strict=True)}
    shape = common_shape(frame, list(values), list(values.values()))
    conditions = {spec.name: spec.condition for spec in specs} | dict(
        distribution.conditions.get(entry.suffix, {})
    )

    def checked_elements(index: Index) -> dict[str, Atom]:
        atoms = {name: element_of(build, value, index) for name, value in values.items()}
        for name, value in values.items():
            if condition := conditions[name]:
                formulas.check_condition(frame, condition, name, atoms, index * isinstance(value, Grid))
        return atoms

    if entry.suffix == "rng":

        def draw(index: Index) -> Atom:
            assert distribution.rng
            value = formulas.scalar_formula(frame, distribution.rng, checked_elements(index))
            return value if result.is_int else build.real(value)

        draws = Computed(shape, draw)
        return copied(build, draws, result, "draws") if shape else settled(build, draws)

    if shape and entry.suffix not in distribution.unchecked_if_empty:
        scalars = {name: element_of(build, v, ()) for name, v in values.items() if not isinstance(v, Grid)}
        _check_without_elements(frame, shape[0], scalars, conditions)
    total = build.cell(entry.name, 1.0 if entry.suffix == "cdf" else 0.0)
    with build.loop(shape[0]) if shape else nullcontext() as i:
        atoms = checked_elements(() if i is None else (i,))
        if entry.suffix in ("lpdf", "lpmf"):
            varying = {spec.name for spec, arg in zip(specs, args, strict=True) if arg.varies}
            _add_density(frame, entry, atoms, varying, total)
        else:
            value = build.real(formulas.scalar_formula(frame, getattr(distribution, entry.suffix), atoms))
            is_product = entry.suffix == "cdf"
            build.emit(
                ir.Write(total, build.multiply(build.read(total), value))
                if is_product
                else ir.Add(total, value)
            )
    return build.read(total)


def _check_without_elements(
    frame: Frame, count: Atom, scalars: dict[str, Atom], conditions: dict[str, Condition | None]
) -> None:
    """The checks of scalars, for when the loop that would make them has no pass."""
    build, containers = frame.build, conditions.keys() - scalars.keys()
    with build.nested() as checks:
        for name in scalars:
            condition = conditions[name]
            if condition and containers.isdisjoint(re.findall(r"\w+", condition.formula)):
                formulas.check_condition(frame, condition, name, scalars, ())
    if checks:
        build.branch(build.let("==", count, 0), checks, [])


def _add_density(
    frame: Frame, entry: Vectorised, atoms: dict[str, Atom], varying: set[str], total: ir.Var
) -> None:
    build, distribution = frame.build, entry.distribution
    if frame.drops_constants and not varying:
        return
    params = tuple((name, REAL if ir.is_real(atom) else INT) for name, atom in atoms.items())
    inside = (
        build.truth(formulas.scalar_formula(frame, distribution.inside, atoms)) if distribution.inside else 1
    )
    with build.nested() as terms:
        for term in distribution.terms:
            if not frame.drops_constants or varying & variable_names(formulas.checked_formula(term, params)):
                build.emit(ir.Add(total, build.real(formulas.scalar_formula(frame, term, atoms))))
    build.branch(inside, terms, [ir.Add(total, -math.inf, span=build.span)])
