"""`validate`, and its comparison of a model with real Stan."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from stanlite.calls import checked_call
from stanlite.cmdstan.builds import build
from stanlite.cmdstan.executable import Densities, Executable
from stanlite.cmdstan.installation import find_cmdstan
from stanlite.cmdstan.sources import Printed, refuse_random_data
from stanlite.errors import EvaluationError, StanliteError, UnsupportedError, UsageError
from stanlite.model import Model
from stanlite.numerics import options
from stanlite.numerics.starts import inits_by_chain
from stanlite.progress import current, shown_as
from stanlite.protocols import FloatArray
from stanlite.typecheck.names import free_shape
from stanlite.typecheck.tildes import expand_tildes
from stanlite.validation.comparisons import Pair, seeded_points
from stanlite.validation.probes import first_mismatch
from stanlite.validation.references import original_text
from stanlite.validation.report import Comparison, Validation
from stanlite.validation.tolerances import EXACT, SOLVED, tolerance_of
from stanlite.validation.translation_report import TranslationValidation
from stanlite.validation.validate_translation import validate_translation


@shown_as("validating")
@checked_call
def validate(
    model: Model,
    *,
    translation: Callable[..., Any] | None = None,
    points: int | None = None,
    seed: int = 1,
    engine: str = "auto",
    tolerance: float | None = None,
    inits: Any = None,
    show_progress: bool | None = None,
) -> Validation | TranslationValidation:
    """Check stanlite's numbers against real Stan, or your own `translation` against the program of `model`.

    With no translation, CmdStan builds three programs: the original, a reprint that keeps all constants, and a
    restricted one. Log densities, gradients and constrained values are compared at `points` seeded points (8).

    `translation` is a Python function that takes the constrained parameters by name, or in one dict, and returns
    their log density with no Jacobian of the declared constraints. It is compared with the program's, up to a
    constant, at `points` posterior draws (40), as many prior draws, and in the tails. `engine` computes the
    program's density: "cmdstan", "stanlite", or "auto" for CmdStan where there is one. `tolerance` widens the
    relative tolerance, which otherwise follows from the translation's precision. `inits` is a start for the draws,
    as in `sample`, for a program that rejects random ones. `seed` fixes the points, and `show_progress` turns the
    display on or off.

    The result has `passed` and prints as a table. For a translation it also has the `constant` and, after a
    mismatch, `depends_on` and `looks_like_jacobian`.
    """
    if not isinstance(model, Model):
        hint = "call validate(stanlite.Model(file, data))"
        raise UsageError(f"`validate` takes a Model, not a {type(model).__name__}", hint=hint)
    random = np.random.default_rng(options.whole_number("seed", seed, 0))
    options.one_of("engine", engine, ("auto", "cmdstan", "stanlite"))
    if translation is not None:
        count = options.whole_number("points", 40 if points is None else points, 4, 10_000)
        (init,) = inits_by_chain(model._with_inits_read({"inits": inits})["inits"], 1)
        least = EXACT if tolerance is None else options.positive_number("tolerance", tolerance, below=1)
        return validate_translation(model, translation, count, init, engine, least, random)
    if engine == "stanlite" or tolerance is not None or inits is not None:
        raise UsageError('`tolerance`, `inits` and engine="stanlite" are only for a `translation`')
    count = options.whole_number("points", 8 if points is None else points, 1, 10_000)
    return _against_cmdstan(model, count, random)


def _against_cmdstan(model: Model, count: int, random: np.random.Generator) -> Validation:
    report = current().say
    refuse_random_data(model._program)
    if model.dim == 0:
        raise UnsupportedError("CmdStan gives no log density for a program with no parameters")
    version = find_cmdstan().version
    tolerance, notes = tolerance_of(model._program)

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
        program = ours._program
        printed = Printed(program if propto else expand_tildes(program, normalised=True))
        executable = Executable(build(text or printed.text), printed.json(ours.data))
        ours = full if ours is model else _without_generated_quantities(ours)
        return Pair(name, ours, printed, executable, points, propto, tolerance)

    full = _without_generated_quantities(model)
    points = seeded_points(full, count, random)
    original = original_text(model, notes)
    yield pair("reprinted" if original is None else "original", model, points, True, original)
    yield pair("normalised", model, points, False)
    if restricted := _restricted(full, points[0], notes):
        yield pair("restricted", restricted, seeded_points(restricted, count, random), False)


def _without_generated_quantities(model: Model) -> Model:
    if not model._program.generated_quantities:
        return model
    return model._rewritten(
        replace(model._as_written, generated_quantities=()), model.data, model._is_normalised
    )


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
    for parameter in model._program.parameters:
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
