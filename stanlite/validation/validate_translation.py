"""A person's own translation against the Stan program."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np

from stanlite.cmdstan.installation import find_cmdstan
from stanlite.errors import EvaluationError, StanliteError, UnsupportedError
from stanlite.model import Model
from stanlite.numerics.starts import Init
from stanlite.progress import current
from stanlite.validation.diagnosis import Diagnosis, diagnose
from stanlite.validation.differences import Differences, Evaluation, Verdict, gap, scale
from stanlite.validation.points import Points
from stanlite.validation.references import Reference
from stanlite.validation.tolerances import APPROXIMATED, SINGLE_CONSTANTS, iterative_functions, tolerance_of
from stanlite.validation.translation_report import Region, TranslationValidation
from stanlite.validation.translations import Translation, described

_COARSE = 0.05  # A tolerance, in units of the log density, that could hide a mistake that matters.


def validate_translation(
    model: Model,
    function: object,
    count: int,
    init: Init,
    engine: str,
    least: float,
    random: np.random.Generator,
) -> TranslationValidation:
    """Compare `function` with the program at `count` posterior draws, as many prior draws, and in the tails.

    `least` is the least relative tolerance.
    """
    program, say = model._program, current().say
    if model.dim == 0:
        raise UnsupportedError("the program has no parameters, so any translation is right up to a constant")
    translation = Translation(function, [each.name for each in program.parameters], model._density.constants)
    if engine == "cmdstan":
        find_cmdstan()
    say("drawing points")
    solvers = iterative_functions(program)
    points = Points(model, count, init, random, near=bool(solvers))
    notes = points.notes
    reference = Reference(model, points.posterior[0])
    if solvers:
        least = max(least, APPROXIMATED)
        notes.append(
            f"the tolerance is wider and the tails are shorter, as a solver runs: {', '.join(solvers)}"
        )
    if translation.runs_pytensor(reference.values(points.posterior[:1])[0] or {}):
        least = max(least, SINGLE_CONSTANTS)
        notes.append("the tolerance is wider, as PyMC computes some of its constants in float32")
    differences = Differences(translation, reference, points.spread, least)

    say("evaluating the translation")
    posterior = differences.at(points.posterior)
    centre = _centre(posterior, translation)
    differences.calibrate(posterior)
    _refuse_randomness(differences, centre)
    rays = {
        "posterior": [[each] for each in posterior],
        "prior": [[each] for each in differences.at(points.prior)],
        "tails": [differences.at(ray) for ray in points.tails(centre.point)],
    }
    evaluations = [each for region in rays.values() for ray in region for each in ray]
    name, stans = _stans(reference, evaluations, engine, notes)
    pairs = iter(map(_Pair, evaluations, stans))
    paired = {
        key: [list(islice(pairs, len(ray))) for ray in region] for key, region in rays.items() if region
    }
    middle = next(pair for (pair,) in paired["posterior"] if pair.own is centre)
    comparer = _Comparer(differences, middle, tolerance_of(program)[0])
    regions = tuple(comparer.region(key, region) for key, region in paired.items())

    diagnosis = Diagnosis()
    if comparer.failures and math.isfinite(centre.difference):
        say("looking for the cause")
        diagnosis = diagnose(differences, points, centre, comparer.failures[0])
    tolerance = differences.tolerance(centre, centre) if math.isfinite(centre.difference) else 0.0
    if tolerance > _COARSE:
        advice = "; float64 would show more" * (differences.precision == "float32")
        notes.append(f"a mistake of less than {tolerance:.2g} in the log density cannot be seen{advice}")
    if comparer.failures and (worst := max(region.difference for region in regions)) < APPROXIMATED:
        notes.append(
            f"no relative difference exceeds {worst:.1e}. That may be a slip in a weak prior, or only constants or "
            "data with fewer digits, which a wider `tolerance` allows"
        )
    return TranslationValidation(
        regions,
        name,
        middle.stans.difference,
        differences.precision,
        max(differences.relative, tolerance / scale(centre)),
        diagnosis.depends_on,
        diagnosis.looks_like_jacobian,
        diagnosis.lines,
        (*notes, *comparer.notes.values()),
    )


def _centre(posterior: Sequence[Evaluation], translation: Translation) -> Evaluation:
    """The draw with the median difference. The translation must raise at none."""
    for each in posterior:
        if each.error:
            raise translation.failure(each.error, each.described()) from each.error
    finite = sorted((x for x in posterior if math.isfinite(x.difference)), key=lambda x: x.difference)
    return finite[len(finite) // 2] if finite else posterior[0]


def _refuse_randomness(differences: Differences, centre: Evaluation) -> None:
    """Random changes would be taken for rounding."""
    for again in differences.at(np.tile(centre.point, (3, 1))):
        if abs(again.translated - centre.translated) > differences.relative * scale(centre):
            raise EvaluationError(
                f"the translation gave {centre.translated:.10g} and then {again.translated:.10g} at one point",
                hint="it must depend on its arguments alone: look for random numbers, or data that it changes",
            )


def _stans(
    reference: Reference, evaluations: list[Evaluation], engine: str, notes: list[str]
) -> tuple[str, list[Evaluation]]:
    """What serves as the reference, and the evaluations with its values."""
    if engine != "stanlite":
        try:
            version = find_cmdstan().version
            current().say("building and running the program in CmdStan")
            values = reference.by_cmdstan(np.array([each.point for each in evaluations]), notes).tolist()
            stans = [replace(each, reference=value) for each, value in zip(evaluations, values, strict=True)]
            return f"CmdStan {version}", stans
        except StanliteError as error:
            if engine == "cmdstan":
                raise
            notes.append(f"real Stan was not used: {error.problem}")
    return "stanlite", evaluations


@dataclass(frozen=True, slots=True)
class _Pair:
    """One point with stanlite's value of the reference, and with CmdStan's if that is used."""

    own: Evaluation
    stans: Evaluation


class _Comparer:
    """`agreement` is how closely stanlite should agree with CmdStan."""

    def __init__(self, differences: Differences, centre: _Pair, agreement: float) -> None:
        self._differences, self._centre, self._agreement = differences, centre, agreement
        self.failures: list[Evaluation] = []
        self.notes: dict[str, str] = {}

    def region(self, name: str, rays: list[list[_Pair]]) -> Region:
        """The search ends at the first mismatch, and looks first at the rays that are finite."""
        count, left_out, worst = sum(map(len, rays)), 0, 0.0
        if not math.isfinite(self._centre.stans.difference):
            return Region(name, count, 0, math.inf, self._mismatch(self._centre))
        for ray in sorted(rays, key=lambda ray: math.isinf(self._difference(ray[0]))):
            is_lost = False
            for pair in ray:
                difference = self._difference(pair)
                is_lost = is_lost and math.isinf(difference) and math.isfinite(pair.own.reference)
                verdict = Verdict.ROUNDED if is_lost else self._verdict(pair, name == "posterior")
                if verdict is Verdict.DIFFERS:
                    self.failures.append(pair.own)
                    finite = filter(math.isfinite, (self._difference(x) for each in rays for x in each))
                    return Region(
                        name, count - left_out, left_out, max([difference, *finite]), self._mismatch(pair)
                    )
                if is_lost := verdict is Verdict.ROUNDED:
                    left_out += 1
                    note = f"points are left out where rounding swamps one side: at {self._described(pair)}"
                    self.notes.setdefault("rounding", note)
                else:
                    worst = max(worst, difference)
        if name == "posterior" and left_out > count / 2:
            return Region(name, count - left_out, left_out, worst, "rounding swamps most posterior points")
        return Region(name, count - left_out, left_out, worst, None)

    def _difference(self, pair: _Pair) -> float:
        return gap(self._centre.stans, pair.stans) / scale(self._centre.stans, pair.stans)

    def _verdict(self, pair: _Pair, in_posterior: bool) -> Verdict:
        """In the posterior CmdStan has the last word. Farther out its own arithmetic may give way first."""
        centre, differences = self._centre, self._differences
        if gap(centre.stans, pair.stans) <= differences.tolerance(centre.stans, pair.stans):
            return Verdict.AGREES
        own, stans = pair.own.reference, pair.stans.reference
        is_same = abs(own - stans) <= self._agreement * scale(pair.own)
        if is_same or not (math.isfinite(own) or math.isfinite(stans)):
            return differences.judge(centre.own, pair.own, may_break_down=not in_posterior)
        if not in_posterior:
            return (
                Verdict.DIFFERS
                if differences.judge(centre.own, pair.own) is Verdict.DIFFERS
                else Verdict.ROUNDED
            )
        verdict = differences.judge(centre.stans, pair.stans, may_break_down=False)
        if verdict is Verdict.DIFFERS:
            self.notes["engines"] = (
                "stanlite differs from CmdStan too: validate the model with no translation"
            )
        return verdict

    def _mismatch(self, pair: _Pair) -> str:
        here, median = pair.stans.difference, self._centre.stans.difference
        change = f". They differ by {here:.10g}, and by {median:.10g} in the middle of the posterior"
        return f"at {self._described(pair)}" + change * math.isfinite(here)

    def _described(self, pair: _Pair) -> str:
        at = pair.stans
        theirs = f"raises {described(at.error)}" if at.error else f"gives {at.translated:.10g}"
        rejection = None if math.isfinite(at.reference) else self._differences.reference.rejection(at.point)
        stans = f"gives {at.reference:.10g}"
        if rejection:
            stans = f"rejects ({f'{rejection.location}: ' if rejection.location else ''}{rejection.problem})"
        return f"{at.described(self._centre.own)}, the translation {theirs} and Stan {stans}"
