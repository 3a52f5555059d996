"""One program in stanlite and in CmdStan, side by side."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from stanlite.cmdstan.executable import Densities, Executable
from stanlite.cmdstan.sources import Printed
from stanlite.errors import EvaluationError, InferenceError
from stanlite.model import Model
from stanlite.numerics.columns import bracketed, scalar_columns
from stanlite.protocols import FloatArray, Weights
from stanlite.validation.report import Comparison
from stanlite.validation.tolerances import APPROXIMATED, HOPELESS, NOISE_MARGIN

_RADII = (0.1, 0.5, 1.0, 2.0)
_SPARE_POINTS = 400
_CANCELLATION = 1e-4  # A partial this far below the largest has the rounding error of a larger one.
# Stan's own rounding shows in how far its numbers move when a point is nudged in its last digits.
_NUDGES = (1e-13, -1e-13, 2e-13, -2e-13)
_STEP, _MOST_SLOPES = 1e-5, 1000
_STAND_STILL = (
    *("num_samples=1", "num_warmup=0", "adapt", "engaged=0"),
    *("algorithm=hmc", "engine=nuts", "max_depth=1", "stepsize=1e-12"),
)


def seeded_points(model: Model, count: int, random: np.random.Generator) -> FloatArray:
    """Points at several distances from zero. If most are rejected, some that are not are added."""
    radii = np.resize(_RADII, count + _SPARE_POINTS)[:, None]
    points: FloatArray = radii * random.uniform(-1, 1, (len(radii), model.dim))
    wanted = (count + 1) // 2 - np.isfinite(our_densities(model, points[:count], True, False).values).sum()
    if wanted <= 0:
        return points[:count]
    usable = np.isfinite(our_densities(model, points[count:], True, False).values)
    return np.vstack([points[:count], points[count:][usable][:wanted]])


def our_densities(model: Model, points: FloatArray, jacobian: bool, propto: bool) -> Densities:
    density, refusals = model._density, {}
    weights = Weights(jacobian=float(jacobian))
    terms, gradients, statuses = density.evaluate(points, weights, gradient=True, propto=propto)
    for row in np.flatnonzero(statuses).tolist():
        try:
            density.raise_failure(points[row], propto)
        except EvaluationError as error:
            refusals[row] = f"{error.location}: {error.problem}" if error.location else error.problem
    return Densities(np.where(statuses, np.nan, terms[:, 0]), gradients, refusals)


@dataclass(frozen=True, slots=True)
class Pair:
    """`executable` was built from a text whose density is the model's, with or without constants."""

    name: str
    model: Model
    printed: Printed
    executable: Executable
    points: FloatArray
    propto: bool
    tolerance: float

    def densities(self, jacobian: bool) -> tuple[Comparison, Comparison]:
        """The value and the gradient."""
        ours = our_densities(self.model, self.points, jacobian, self.propto)
        stans = self.executable.log_densities(self.points, jacobian)
        kind = ("as Stan gives it" if self.propto else "with constants") + (
            "" if jacobian else ", no Jacobian"
        )
        value = self.values(f"log density {kind}", ours, stans, jacobian)
        # Where Stan's own gradient is not finite there is nothing to hold ours to.
        usable = (
            np.isfinite(ours.values) & np.isfinite(stans.values) & np.isfinite(stans.gradients).all(axis=1)
        )
        rows = np.flatnonzero(usable)
        floor = np.maximum(1.0, _CANCELLATION * np.abs(stans.gradients[rows]).max(axis=1, keepdims=True))
        names = self.model._density.coordinate_names

        def moves() -> list[FloatArray]:
            return [nudged.gradients[rows] - stans.gradients[rows] for nudged in self._nudged(jacobian)]

        found, expected, quantity = ours.gradients[rows], stans.gradients[rows], f"gradient {kind}"
        gradient = self._worst(quantity, found, expected, moves, rows, names, floor)
        if gradient.difference > gradient.tolerance and self.tolerance == APPROXIMATED:
            # Errors in Stan's derivatives add up over the observations, but its values are good.
            row, column = np.argwhere(_differences(found, expected, floor) > self.tolerance)[:_MOST_SLOPES].T
            expected[row, column] = self._slopes(self.points[rows[row]], column, jacobian)
            gradient = self._worst(f"{quantity} (by differences)", found, expected, moves, rows, names, floor)
        return value, gradient

    def _slopes(self, points: FloatArray, coordinates: np.ndarray, jacobian: bool) -> FloatArray:
        """Central differences of Stan's log density: at each point, along one coordinate."""
        steps = np.zeros_like(points)
        steps[np.arange(len(points)), coordinates] = _STEP
        above, below = (self.executable.log_densities(points + s, jacobian).values for s in (steps, -steps))
        return (above - below) / (2 * _STEP)

    def values(self, quantity: str, ours: Densities, stans: Densities, jacobian: bool = False) -> Comparison:
        """A point that is rejected and one whose density is zero or NaN are the same to a sampler."""
        we_accept, stan_accepts = ours.values > -math.inf, stans.values > -math.inf
        rows = np.flatnonzero(we_accept & stan_accepts)

        def moves() -> list[FloatArray]:
            return [(nudged.values - stans.values)[rows, None] for nudged in self._nudged(jacobian)]

        result = self._worst(quantity, ours.values[rows, None], stans.values[rows, None], moves, rows, ["lp"])
        for row in np.flatnonzero(we_accept != stan_accepts)[:1].tolist():
            where = f"at point {row + 1} stanlite {_outcome(ours, row)}, and Stan {_outcome(stans, row)}"
            return replace(result, difference=math.inf, where=where)
        return result

    def constrained_values(self) -> Comparison:
        """Parameters and transformed parameters. Only its sampler shows both scales, so it takes one tiny step."""
        density = self.model._density
        rows, chains, inits = [], [], []
        for row in self._accepted():
            start = self.printed.json(self.model.constrain(self.points[row]))
            for init in (start, None):  # Rounding may take a value just outside what Stan will read.
                try:
                    chains.append(self.executable.sample(_STAND_STILL, row + 1, init))
                except InferenceError:
                    continue
                rows.append(row)
                inits.append(init)
                break
        quantity = "constrained values"
        if not chains:
            return Comparison(self.name, quantity, 0.0, self.tolerance, 0, "Stan could start at no point")
        values = density.variables(np.vstack([chain.unconstrained for chain in chains]), derived=True)
        ours = {_any_order(name): x for name, x in scalar_columns(self.printed.named(values)).items()}
        spelled = {_any_order(name): name for name in chains[0].columns}
        if missing := [name for name in ours if name not in spelled]:
            return Comparison(self.name, quantity, math.inf, self.tolerance, 0, f"Stan has no {missing[0]}")
        columns = [spelled[name] for name in ours]
        stans = np.array([[chain.columns[column][0] for column in columns] for chain in chains])

        def moves() -> list[FloatArray]:
            """Another seed takes another tiny step, but would also pick another start where none is given."""
            tables = [stans.copy() for _ in _NUDGES]
            for (shift, table), (place, init) in product(enumerate(tables, 2), enumerate(inits)):
                if init is not None:
                    with suppress(InferenceError):
                        chain = self.executable.sample(_STAND_STILL, rows[place] + shift, init)
                        table[place] = [chain.columns[column][0] for column in columns]
            return [table - stans for table in tables]

        found, names = np.column_stack(list(ours.values())), list(map(bracketed, columns))
        return self._worst(quantity, found, stans, moves, np.array(rows), names)

    def _nudged(self, jacobian: bool) -> list[Densities]:
        return [self.executable.log_densities(self.points * (1 + nudge), jacobian) for nudge in _NUDGES]

    def _accepted(self) -> Iterator[int]:
        values = our_densities(self.model, self.points, True, self.propto).values
        yield from np.flatnonzero(np.isfinite(values)).tolist()

    def _worst(
        self,
        quantity: str,
        ours: FloatArray,
        stans: FloatArray,
        moves: Callable[[], list[FloatArray]],
        rows: np.ndarray,
        names: Sequence[str],
        floor: FloatArray | float = 1.0,
    ) -> Comparison:
        """A row for each point. `moves` says how `stans` moves with each nudge, and is called only on a failure."""
        if not len(rows):
            return Comparison(self.name, quantity, 0.0, self.tolerance, 0, "no point gave finite numbers")
        differences, tolerances = _differences(ours, stans, floor), np.full(len(rows), self.tolerance)
        if differences.max() > self.tolerance:
            noise = np.array([_differences(stans + move, stans, floor) for move in moves()])
            noise[np.isinf(noise)] = 0.0
            tolerances = np.maximum(tolerances, NOISE_MARGIN * noise.max(axis=(0, 2)))
        kept = tolerances <= max(HOPELESS, self.tolerance)
        if not kept.any():
            return Comparison(
                self.name, quantity, 0.0, self.tolerance, 0, "rounding swamps Stan's own numbers"
            )
        excess = np.where(kept[:, None], differences / tolerances[:, None], -1.0)
        at = divmod(int(excess.argmax()), excess.shape[1])
        where = f"{names[at[1]]} at point {rows[at[0]] + 1} is {ours[at]:.15g}, and {stans[at]:.15g} in Stan"
        difference, tolerance = float(differences[at]), float(tolerances[at[0]])
        return Comparison(self.name, quantity, difference, tolerance, int(kept.sum()), where)


def _differences(found: FloatArray, stans: FloatArray, floor: FloatArray | float) -> FloatArray:
    with np.errstate(all="ignore"):
        differences: FloatArray = np.abs(found - stans) / np.maximum(floor, np.abs(stans))
    differences[np.isnan(differences)] = math.inf
    differences[(found == stans) | (np.isnan(found) & np.isnan(stans))] = 0.0
    return differences


def _outcome(densities: Densities, row: int) -> str:
    if row in densities.refusals:
        return f"rejects ({densities.refusals[row]})"
    return f"gives {densities.values[row]:.15g}"


def _any_order(column: str) -> str:
    """A column's name with its tuple slots last: Stan puts an enclosing array's indexes before them."""
    first, *members = column.split(":")
    parts = [member.partition(".") for member in members]
    return first + "".join(dot + rest for _, dot, rest in parts) + "".join(f":{slot}" for slot, _, _ in parts)
