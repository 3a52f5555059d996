"""One program in stanlite and in CmdStan, side by side."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from stanlite.cmdstan.executable import Densities, Executable
from stanlite.cmdstan.sources import Printed
from stanlite.errors import EvaluationError, InferenceError
from stanlite.inference.columns import bracketed, scalar_columns
from stanlite.model import Model
from stanlite.protocols import FloatArray, Weights
from stanlite.validation.report import Comparison

_RADII = (0.1, 0.5, 1.0, 2.0)
_SPARE_POINTS = 400
_CANCELLATION = 1e-4  # A partial this far below the largest has the rounding error of a larger one.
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
        value = self.values(f"log density {kind}", ours, stans)
        # Where Stan's own gradient is not finite there is nothing to hold ours to.
        usable = (
            np.isfinite(ours.values) & np.isfinite(stans.values) & np.isfinite(stans.gradients).all(axis=1)
        )
        rows = np.flatnonzero(usable)
        floor = np.maximum(1.0, _CANCELLATION * np.abs(stans.gradients[rows]).max(axis=1, keepdims=True))
        names = self.model._density.coordinate_names
        return value, self._worst(
            f"gradient {kind}", ours.gradients[rows], stans.gradients[rows], rows, names, floor
        )

    def values(self, quantity: str, ours: Densities, stans: Densities) -> Comparison:
        """A point that is rejected and one whose density is zero or NaN are the same to a sampler."""
        we_accept, stan_accepts = ours.values > -math.inf, stans.values > -math.inf
        rows = np.flatnonzero(we_accept & stan_accepts)
        result = self._worst(quantity, ours.values[rows, None], stans.values[rows, None], rows, ["lp"])
        for row in np.flatnonzero(we_accept != stan_accepts)[:1].tolist():
            where = f"at point {row + 1} stanlite {_outcome(ours, row)}, and Stan {_outcome(stans, row)}"
            return replace(result, difference=math.inf, where=where)
        return result

    def constrained_values(self) -> Comparison:
        """Parameters and transformed parameters. Only its sampler shows both scales, so it takes one tiny step."""
        density = self.model._density
        rows, chains = [], []
        for row in self._accepted():
            start = self.printed.json(self.model.constrain(self.points[row]))
            for init in (start, None):  # Rounding may take a value just outside what Stan will read.
                try:
                    chains.append(self.executable.sample(_STAND_STILL, row + 1, init))
                except InferenceError:
                    continue
                rows.append(row)
                break
        quantity = "constrained values"
        if not chains:
            return Comparison(self.name, quantity, 0.0, self.tolerance, 0, "Stan could start at no point")
        values = density.variables(np.vstack([chain.unconstrained for chain in chains]), derived=True)
        ours = {_any_order(name): x for name, x in scalar_columns(self.printed.named(values)).items()}
        spelled = {_any_order(name): name for name in chains[0].columns}
        if missing := [name for name in ours if name not in spelled]:
            return Comparison(self.name, quantity, math.inf, self.tolerance, 0, f"Stan has no {missing[0]}")
        stans = np.array([[chain.columns[spelled[name]][0] for name in ours] for chain in chains])
        names = [bracketed(spelled[name]) for name in ours]
        return self._worst(quantity, np.column_stack(list(ours.values())), stans, np.array(rows), names)

    def _accepted(self) -> Iterator[int]:
        values = our_densities(self.model, self.points, True, self.propto).values
        yield from np.flatnonzero(np.isfinite(values)).tolist()

    def _worst(
        self,
        quantity: str,
        ours: FloatArray,
        stans: FloatArray,
        rows: np.ndarray,
        names: Sequence[str],
        floor: FloatArray | float = 1.0,
    ) -> Comparison:
        if not len(rows):
            return Comparison(self.name, quantity, 0.0, self.tolerance, 0, "no point gave finite numbers")
        with np.errstate(all="ignore"):
            differences = np.abs(ours - stans) / np.maximum(floor, np.abs(stans))
        differences[np.isnan(differences)] = math.inf
        differences[(ours == stans) | (np.isnan(ours) & np.isnan(stans))] = 0.0
        at = divmod(int(differences.argmax()), differences.shape[1])
        where = f"{names[at[1]]} at point {rows[at[0]] + 1} is {ours[at]:.15g}, and {stans[at]:.15g} in Stan"
        return Comparison(self.name, quantity, float(differences[at]), self.tolerance, len(rows), where)


def _outcome(densities: Densities, row: int) -> str:
    if row in densities.refusals:
        return f"rejects ({densities.refusals[row]})"
    return f"gives {densities.values[row]:.15g}"


def _any_order(column: str) -> str:
    """A column's name with its tuple slots last: Stan puts an enclosing array's indexes before them."""
    first, *members = column.split(":")
    parts = [member.partition(".") for member in members]
    return first + "".join(dot + rest for _, dot, rest in parts) + "".join(f":{slot}" for slot, _, _ in parts)
