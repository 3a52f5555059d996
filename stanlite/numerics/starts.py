"""Where chains and optimisers start."""

import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from numbers import Real
from typing import Any

import numpy as np

from stanlite.errors import InferenceError, StanliteError, UsageError
from stanlite.numerics.columns import bracketed, scalar_columns
from stanlite.protocols import Density, FloatArray, Weights

Init = float | Mapping[str, Any] | None
Inits = Init | Sequence[Init]

_ATTEMPTS = 100
_RADIUS = 2.0
_WIDER = (5.0, 10.0, 30.0, 300.0, 3000.0)
_MOST_VALUES, _MOST_OF_EACH = 24, 4  # In a message.


def inits_by_chain(inits: Inits, chains: int) -> list[Init]:
    if not isinstance(inits, list | tuple):
        return [_checked(inits)] * chains
    if len(inits) != chains:
        raise UsageError(f"`inits` has {len(inits)} entries, but {chains} are needed: one for each chain")
    return [_checked(init) for init in inits]


def _checked(init: object) -> Init:
    if init is None or isinstance(init, Mapping):
        return init
    if isinstance(init, Real) and not isinstance(init, bool) and 0 <= float(init) < 1e300:
        return float(init)
    raise UsageError(
        f"`inits` must be a radius of at least 0, a mapping of parameter values, a file or a list, not {init!r}"
    )


def find_start(
    density: Density, init: Init, random: np.random.Generator, weights: Weights, *, gradient: bool = True
) -> FloatArray:
    """A point of finite density and gradient: the given values, the rest uniform within the radius."""
    radius = init if isinstance(init, float) else _RADIUS
    point, tried = np.empty(0), 0
    while tried < _ATTEMPTS:
        previous, point = point, random.uniform(-radius, radius, density.dim)
        if isinstance(init, Mapping):
            point = density.unconstrain(init, point)
        if tried and np.array_equal(point, previous):
            break
        tried += 1
        if gradient:
            terms, gradients = density.terms_and_gradients(point[None], weights)
        else:
            terms, gradients = density.terms(point[None], weights), np.zeros(0)
        if np.isfinite(terms[0, 0]) and np.isfinite(gradients).all():
            return point
    which = "the initial values fail" if tried == 1 else f"each of {tried} random initial values fails"
    try:
        density.raise_failure(point)
    except StanliteError as failure:
        problem = f"{which}: {failure.problem}"
        if np.isfinite(terms[0, 0]) and len(steep := np.flatnonzero(~np.isfinite(gradients))):
            problem += f" in {', '.join(density.coordinate_names[i] for i in steep[:_MOST_OF_EACH])}"
        if values := _described(density, point, failure.location.text if failure.location else ""):
            problem += f"\n{'the values' if tried == 1 else 'the last values'}: {values}"
        hint = (
            "declare bounds that match each parameter's support, or give `inits` where the density is finite"
        )
        raise InferenceError(problem, failure.location, hint) from None


def find_any_start(density: Density, init: Init, random: np.random.Generator, weights: Weights) -> FloatArray:
    """As `find_start`, but with no `init` it goes on to wider boxes, as for a bound that the data must lie within."""
    try:
        return find_start(density, init, random, weights)
    except InferenceError:
        for radius in _WIDER if init is None else ():
            with suppress(StanliteError):
                return find_start(density, radius, random, weights)
        raise


def _described(density: Density, point: FloatArray, line: str) -> str:
    """The parameters' values, beginning with those that the failing line names."""
    try:
        variables = density.variables(point[None], derived=False)
    except StanliteError:  # The fault lies in a parameter's own bounds.
        return ""
    named, parts = set(re.findall(r"\w+", line)), []
    for name in sorted(variables, key=lambda name: name not in named):
        columns = list(scalar_columns({name: variables[name]}).items())
        parts += [f"{bracketed(label)} = {column[0]:.6g}" for label, column in columns[:_MOST_OF_EACH]]
        parts += ["..."] * (len(columns) > _MOST_OF_EACH)
    return ", ".join(parts if len(parts) <= _MOST_VALUES else [*parts[:_MOST_VALUES], "..."])
