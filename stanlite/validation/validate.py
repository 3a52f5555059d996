"""A model against real Stan."""

import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from stanlite.calls import checked_call
from stanlite.cmdstan.builds import build, with_includes
from stanlite.cmdstan.executable import Densities, Executable
from stanlite.cmdstan.installation import find_cmdstan
from stanlite.cmdstan.sources import Printed, refuse_random_data
from stanlite.errors import EvaluationError, ProgramError, StanliteError, UnsupportedError, UsageError
from stanlite.inference import options
from stanlite.model import Model
from stanlite.programs import check
from stanlite.progress import current, shown_as
from stanlite.protocols import FloatArray
from stanlite.rewrite.names import free_shape
from stanlite.rewrite.tildes import expand_tildes
from stanlite.validation.comparisons import Pair, seeded_points
from stanlite.validation.probes import first_mismatch
from stanlite.validation.report import Comparison, Validation
from stanlite.validation.tolerances import SOLVED, tolerance_of


@shown_as("validating")
@checked_call
def validate(
    model: Model, *, points: int = 8, seed: int = 1, show_progress: bool | None = None
) -> Validation:
    """Compare log densities, gradients and constrained values with CmdStan's, at seeded points.

    CmdStan builds three programs: the original, a reprint that keeps all constants, and a restricted one.
    """
    if not isinstance(model, Model):
        hint = "call validate(stanlite.Model(file, data))"
        raise UsageError(f"`validate` takes a Model, not a {type(model).__name__}", hint=hint)
    count = options.whole_number("points", points, 1, 10_000)
    random = np.random.default_rng(options.whole_number("seed", seed, 0))
    report = current().say
    refuse_random_data(model._split.program)
    if model.dim == 0:
        raise UnsupportedError("CmdStan gives no log density for a program with no parameters")
    version = find_cmdstan().version
    tolerance, notes = tolerance_of(model._split.program)

    comparisons: list[Comparison] = []
    failures: list[Pair] = []
    full = _without_generated_quantities(model)
    for pair in _pairs(model, count, random, tolerance, notes, report):
        found = [*pair.densities(True), *pair.densities(False), pair.constrained_values()]
        if pair.name == "restricted":
            found.append(_against_full_model(pair, full))
        comparisons += found
        if any(comparison.difference > comparison.tolerance for comparison in found):
            failures.append(pair)
    if any(comparison.tolerance > tolerance for comparison in comparisons):
        notes.append(
            "the program is ill-conditioned at some points, where the tolerance follows Stan's own rounding"
        )
    if failures:
        report("looking for the first statement that differs")
    return Validation(
        tuple(comparisons), version, tuple(notes), first_mismatch(failures[0]) if failures else None
    )


def _pairs(
    model: Model,
    count: int,
    random: np.random.Generator,
    tolerance: float,
    notes: list[str],
    report: Callable[[str], object],
) -> Iterator[Pair]:
    def pair(name: str, ours: Model, points: FloatArray, propto: bool, text: str | None = None) -> Pair:
        report(f"building the {name} program")
        program = ours._split.program
        printed = Printed(program if propto else expand_tildes(program, normalised=True))
        executable = Executable(build(text or printed.text), printed.json(ours.data))
        ours = full if ours is model else _without_generated_quantities(ours)
        return Pair(name, ours, printed, executable, points, propto, tolerance)

    full = _without_generated_quantities(model)
    points = seeded_points(full, count, random)
    original = _original_text(model, notes)
    yield pair("reprinted" if original is None else "original", model, points, True, original)
    yield pair("normalised", model, points, False)
    if restricted := _restricted(full, points[0], notes):
        yield pair("restricted", restricted, seeded_points(restricted, count, random), False)


def _without_generated_quantities(model: Model) -> Model:
    split = model._split
    if not split.program.generated_quantities:
        return model
    program, written = (replace(p, generated_quantities=()) for p in (split.program, split.as_written))
    return Model._from_split(replace(split, program=program, unexpanded=written), model.data)


def _original_text(model: Model, notes: list[str]) -> str | None:
    """The text as it was written, if there is one that today's Stan takes."""
    if model._written is None:
        return None
    text, filename, include_paths = model._written
    try:
        with warnings.catch_warnings(action="ignore"):
            check(text, include_paths, True, filename)
    except ProgramError as error:
        notes.append(f"Stan 2.39 refuses the original ({error.problem}), so its reprint stands in for it")
        return None
    return with_includes(text, filename, include_paths)


def _restricted(model: Model, point: FloatArray, notes: list[str]) -> Model | None:
    """The model with its first scalar that can be fixed taken out."""
    for key, value in _fixings(model, point):
        try:
            restricted = model.restrict({key: value})
        except StanliteError:
            continue
        if restricted.dim:
            notes.append(f"the restricted program fixes {key} at {value:.6g}")
            return restricted
    notes.append("no restricted program was compared: no scalar can be fixed with another left free")
    return None


def _fixings(model: Model, point: FloatArray) -> Iterator[tuple[str, float]]:
    values = model.constrain(point)
    for parameter in model._split.program.parameters:
        name, declared, value = parameter.name, parameter.declared, values[parameter.name]
        if declared.members or declared.unsized.is_complex or not np.size(value):
            continue
        rank = np.ndim(value)
        if declared.is_structured and not declared.keyword.endswith("ordered"):
            name, value = f"unconstrained({name})", point[0]
            rank = len(declared.array_sizes) + len(free_shape(declared))
        yield name + (f"[{','.join('1' * rank)}]" if rank else ""), float(np.ravel(value)[0])


def _against_full_model(pair: Pair, full: Model) -> Comparison:
    """Stan's density of the restricted program must be the full model's at the merged values."""
    values, refusals, unknown = np.full(len(pair.points), np.nan), {}, []
    for row, point in enumerate(pair.points):
        merged: dict[str, Any] = {}
        try:
            merged = {**pair.model.data, **pair.model.constrain(point, include_derived=True)}
            values[row] = sum(full._density.terms_at_values(merged))
        except EvaluationError as error:
            refusals[row] = error.problem
            # With no sensitivities a solver takes other steps, and may cross a bound that the density keeps.
            if not merged and pair.tolerance == SOLVED:
                unknown.append(row)
    stans = pair.executable.log_densities(pair.points, jacobian=False)
    stans.values[unknown] = np.nan
    return pair.values("log density of the full model", Densities(values, stans.gradients, refusals), stans)
