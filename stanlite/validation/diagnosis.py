"""What a translation's mismatch depends on, and whether it has the form of a Jacobian."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

import numpy as np

from stanlite.errors import StanliteError
from stanlite.protocols import FloatArray
from stanlite.syntax import ast
from stanlite.syntax.walk import variable_names
from stanlite.typecheck.refusals import reached_nodes
from stanlite.validation.differences import Differences, Evaluation, Verdict
from stanlite.validation.points import Points, Positions

_MOST_ELEMENTS = 24
_SHIFTS = (-1.5, -0.7, -0.3, 0.3, 0.7, 1.5)
# A prior on each of these functions of x has a log Jacobian of this multiple of log(x).
_POWERS = {1: "{}^2", -0.5: "sqrt({})", -1: "log({})", -1.5: "1 / sqrt({})", -2: "1 / {}", -3: "1 / {}^2"}


@dataclass(frozen=True, slots=True)
class Diagnosis:
    depends_on: tuple[str, ...] = ()
    looks_like_jacobian: bool = False
    lines: tuple[str, ...] = ()


@dataclass(frozen=True, slots=True)
class _Form:
    """A term that the difference may be a multiple of, with what each multiple that is a Jacobian suggests."""

    text: str
    at: Callable[[FloatArray], FloatArray]
    meanings: dict[float, str]


def diagnose(differences: Differences, points: Points, centre: Evaluation, failed: Evaluation) -> Diagnosis:
    """`centre` is a posterior draw at which both sides are finite, and `failed` a point where they differ."""
    return _Diagnostician(differences, points, centre, failed).diagnosis()


class _Diagnostician:
    def __init__(
        self, differences: Differences, points: Points, centre: Evaluation, failed: Evaluation
    ) -> None:
        self._differences, self._points, self._centre, self._failed = differences, points, centre, failed
        self._reference, self._model = differences.reference, differences.reference.model
        self._terms: list[tuple[float, _Form]] = []

    def diagnosis(self) -> Diagnosis:
        names = [name for name, positions in self._points.positions.items() if self._matters(name, positions)]
        if not names:
            return Diagnosis(lines=("no one parameter accounts for the difference",))
        lines = [f"the difference depends on {', '.join(map(self._elements, names))}"]
        posterior = [self._centre, *self._differences.at(self._points.posterior)]
        if self._reference.adjusts_jacobian:
            meaning = "a missing Jacobian: the density that Stan samples includes this term"
            self._fit(
                _Form("the program's `jacobian +=`", self._reference.stated_jacobian, {-1: meaning}),
                [posterior],
            )
        for name in reversed(
            names
        ):  # A later parameter's Jacobian may involve an earlier one, by its bounds.
            moves = [self._differences.at(line) for line in self._lines(self._points.positions[name])]
            any(self._fit(form, moves) for form in self._forms(name))
        for multiple, form in reversed(self._terms):
            amount = f"{'more' if multiple > 0 else 'less'} than Stan by "
            amount += f"{abs(multiple):g} * " * (abs(multiple) != 1) + form.text
            meaning = form.meanings.get(multiple, "a density's normalising term, left out or counted wrongly")
            lines.append(f"the translation gives {amount}. That looks like {meaning}")
        is_jacobian = any(multiple in form.meanings for multiple, form in self._terms)
        if not is_jacobian:
            lines.append("it does not look like a missing or an extra Jacobian")
        if self._terms and not self._is_explained([*posterior, self._failed]):
            lines.append("there is some other difference too")
        return Diagnosis(tuple(names), is_jacobian, tuple(lines))

    def _matters(self, name: str, positions: Positions) -> bool:
        """Whether the difference changes when only these coordinates of a parameter do."""
        centre, failed, judge = self._centre, self._failed, self._differences.judge
        rays = [point for ray in self._points.rays(centre.point, positions) for point in ray[:-1]]
        for target in (failed.point, *self._points.posterior[::8], *rays):
            if judge(centre, self._moved(centre, target, name, positions)) is Verdict.DIFFERS:
                return True
        # A mistake may show only where another parameter is far out.
        for target in (centre.point, self._points.posterior[0]):
            back = self._moved(failed, target, name, positions)
            if math.isfinite(back.difference) and judge(back, failed) is Verdict.DIFFERS:
                return True
        return False

    def _moved(self, start: Evaluation, target: FloatArray, name: str, positions: Positions) -> Evaluation:
        """`start`, with these coordinates of `target`. Parameters whose bounds they move keep their values."""
        point = start.point.copy()
        point[positions] = target[positions]
        (moved,) = self._differences.at(point[None])
        if start.values is None or moved.values is None:
            return start
        held = start.values | {name: moved.values[name]}
        if all(map(_are_equal, held.values(), moved.values.values())):
            return moved
        with suppress(StanliteError):
            return self._differences.at(self._model.unconstrain(held)[None])[0]
        return start

    def _elements(self, name: str) -> str:
        """The parameter's name, or its elements' if only some matter."""
        positions, density = self._points.positions[name], self._model._density
        is_structured = any(leaf.is_structured for leaf in density.layout if leaf.parameter == name)
        if is_structured or not 1 < len(positions) <= _MOST_ELEMENTS:
            return name
        some = [density.coordinate_names[i] for i in positions if self._matters(name, np.array([i]))]
        return ", ".join(some) if 0 < len(some) < len(positions) else name

    def _lines(self, positions: Positions) -> Iterator[FloatArray]:
        """Sets of points within which only these coordinates move. A Jacobian is the same in each set."""
        centre, draws = self._centre.point, self._points.posterior[::4]
        targets = np.vstack([centre, draws, centre + np.array(_SHIFTS)[:, None]])
        for others in (centre, centre - 1, centre + np.maximum(1, self._points.spread)):
            points = np.tile(others, (len(targets), 1))
            points[:, positions] = targets[:, positions]
            yield points

    def _forms(self, name: str) -> Iterator[_Form]:
        def summed(function: Callable[[FloatArray], FloatArray], points: FloatArray) -> FloatArray:
            values = [np.nan if each is None else each[name] for each in self._reference.values(points)]
            return np.array([np.sum(function(np.asarray(value))) for value in values])

        def text(term: str) -> str:
            return f"sum({term})" if np.ndim(value) else term

        value = (self._centre.values or {})[name]
        is_plain = not isinstance(value, tuple) and not np.iscomplexobj(value)
        extra = f"an extra Jacobian, that of the constraint on {name}, which the reference leaves out"
        constraint = _Form(
            f"the log Jacobian of the transform of {name}",
            partial(self._reference.constraint_jacobian, name=name),
            {
                1: extra,
                -1: f"a missing Jacobian: that of the constraint on {name} is taken away once too often",
            },
        )
        if is_plain and np.all(value > 0):
            meanings = {}
            for power, function in _POWERS.items():
                prior = f"a prior on {function.format(name)}"
                meanings[-power] = f"a missing Jacobian: {prior} needs one"
                meanings.setdefault(power, f"an extra Jacobian: the program's {prior[2:]} has none")
            meanings[1] = f"{extra}; or a missing Jacobian, if the prior is written on log({name})"
            meanings[-1] += f"; or an extra Jacobian, if the program's prior on log({name}) has none"
            yield _Form(text(f"log({name})"), partial(summed, np.log), meanings)
        yield constraint
        applied = self._functions_of(name) if is_plain else set()
        for function, term, form, multiples in (
            ("exp", name, np.positive, (0.5, 1, 2)),
            ("inv_logit", f"log(inv_logit({name}) * inv_logit(-{name}))", _log_logistic_slope, (1,)),
        ):
            if function in applied:
                meanings = {
                    -k: f"a missing Jacobian: a prior on {function}({name}) needs one" for k in multiples
                }
                meanings |= dict.fromkeys(multiples, f"an extra Jacobian, that of {function}({name})")
                yield _Form(text(term), partial(summed, form), meanings)

    def _functions_of(self, name: str) -> set[str]:
        program = self._model._program
        nodes = reached_nodes(program, *program.transformed_parameters, *program.model)
        return {n.name for n in nodes if isinstance(n, ast.Call) and variable_names(*n.args) == {name}}

    def _fit(self, form: _Form, lines: Sequence[Sequence[Evaluation]]) -> bool:
        """Keep the form if some multiple of a half of it is all that changes the difference along each line."""
        finite = [[each for each in line if math.isfinite(each.difference)] for line in lines]
        parts = [[*self._left(line), _change(form, line)] for line in finite if line]
        if not parts:
            return False
        left, tolerances, term = np.hstack(parts)
        with np.errstate(all="ignore"):
            weights = term / tolerances**2
            multiple = float(np.round(2 * (weights @ left) / (weights @ term)) / 2)
            is_seen = (np.abs(multiple * term) > 2 * tolerances).sum() >= 3
            if is_fit := bool(is_seen and (np.abs(left - multiple * term) <= tolerances).all()):
                self._terms.append((multiple, form))
        return is_fit

    def _is_explained(self, line: Sequence[Evaluation]) -> bool:
        left, tolerances = self._left(line)
        return bool((np.abs(left) <= tolerances).all())

    def _left(self, line: Sequence[Evaluation]) -> tuple[FloatArray, FloatArray]:
        """The change in the difference from the first point that no term found so far explains, and its error."""
        left = np.array([each.difference - line[0].difference for each in line])
        for multiple, form in self._terms:
            left -= multiple * _change(form, line)
        return left, 3 * np.array([self._differences.tolerance(line[0], each) for each in line])


def _change(form: _Form, line: Sequence[Evaluation]) -> FloatArray:
    with np.errstate(all="ignore"):
        terms = form.at(np.array([each.point for each in line]))
        return np.asarray(terms - terms[0])


def _log_logistic_slope(x: FloatArray) -> FloatArray:
    return -np.logaddexp(0, x) - np.logaddexp(0, -x)


def _are_equal(one: object, other: object) -> bool:
    if isinstance(one, tuple) and isinstance(other, tuple):
        return all(map(_are_equal, one, other))
    return np.array_equal(np.asarray(one), np.asarray(other))
