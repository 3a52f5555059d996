"""One program at several values of one datum."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import TYPE_CHECKING, Any

import numpy as np

from stanlite.data.readers import Overrides
from stanlite.errors import DataError
from stanlite.numerics.landscape import landscape_of
from stanlite.numerics.logs import forgiving_terms
from stanlite.protocols import FloatArray
from stanlite.structure.locking import READING
from stanlite.structure.tape.nodes import Ids, joined
from stanlite.structure.tape.replay import Replay
from stanlite.syntax.walk import variable_names

if TYPE_CHECKING:
    from stanlite.model import Model

_CHECKED = 24  # Points, at which a replay must agree with the compiled density.
_MOST_ALONE, _MOST_KEPT = 30, 32
_REPLAYED = 25.0  # Nominal nanoseconds for each value of a replay.


@dataclass(frozen=True, slots=True)
class Datum:
    """A variable, or the element of it at `index`. If it `is_scale`, it is a prior's, and nothing else."""

    name: str
    index: tuple[int, ...]
    label: str
    is_scale: bool

    def set_in(self, model: "Model", value: float) -> "Model":
        whole: Any = value
        if self.index:
            whole = np.array(model.data[self.name], np.result_type(model.data[self.name], value))
            whole[self.index] = value
        try:
            return model.with_data([model._data, Overrides({self.name: whole})])
        except DataError as error:
            raise DataError(
                f"with `{self.label}` at {value:g}, {error.problem}", error.location, error.hint
            ) from None


class Family:
    """`values` increase. The graph of the model at `centre` stands for all, where the datum is smooth."""

    def __init__(self, model: "Model", datum: Datum, values: Sequence[float], centre: int) -> None:
        self.datum, self.values, self.centre = datum, values, centre
        self.models = [datum.set_in(model, value) for value in values]
        self._central = self.models[centre]

    def label(self, at: int) -> str:
        return f"with {'the scale of ' * self.datum.is_scale}`{self.datum.label}` at {self.values[at]:.4g}"

    @property
    def is_constant(self) -> bool:
        program = self._central._as_written
        blocks = (
            *program.transformed_data,
            *program.parameters,
            *program.transformed_parameters,
            *program.model,
        )
        return self.datum.name not in variable_names(*program.data, *blocks)

    @cached_property
    def _leaf(self) -> Ids:
        whole = next(each for each in self._central._structure.graph.data if each.name == self.datum.name)
        return np.reshape(whole.ids[self.datum.index], 1)

    @cached_property
    def _terms(self) -> Any:
        """Those that the datum reaches."""
        with READING:
            return self._central._structure.graph.reached_by(self._leaf, True)

    @cached_property
    def is_smooth(self) -> bool:
        """Whether the datum is a real that chooses no branch, index or size, so that each model has the same terms."""
        if np.asarray(self._central.data[self.datum.name]).dtype.kind != "f":
            return False
        with READING:
            tape = self._central._structure.graph.tape
            by_value, by_any = tape.descendants(self._leaf), tape.descendants(self._leaf, True)
            is_step = tape.made_by("unknown", "select") | tape.is_op(np.arange(tape.size), "guard")
            return (
                bool((by_value == by_any).all() and not (by_value & is_step).any())
                and len({m.dim for m in self.models}) == 1
            )

    @cached_property
    def is_tame(self) -> bool:
        """Whether it reaches only log-concave densities. Any new mode then shows in the weights of old draws."""
        graph = self._central._structure.graph
        blocks = [block for block, _ in graph.tape.by_block(graph.terms.node[self._terms])]
        return all(block.family is not None and block.family.concave_in for block in blocks)

    @cached_property
    def coordinates(self) -> Ids:
        """Those of the parameters in the terms that the datum reaches, or all if there are none."""
        graph, density = self._central._structure.graph, self._central._density
        with READING:
            names = graph.names_of(graph.reaching(self._terms), graph.parameters)
        found = joined([leaf.positions for leaf in density.layout if leaf.parameter in names])
        return found if found.size else np.arange(density.dim)

    def at_rest(self, at: int, point: FloatArray) -> FloatArray:
        """Starts: `point`, with the parameters whose symmetric priors the datum reaches at their centres, all at once
        and then each alone. A prior in conflict with the data has a mode of its own there."""
        structure, density = self._central._structure, self.models[at]._density
        graph, rows = structure.graph, structure.graph.variates
        elements = density._elements_at(point[None])
        with READING:
            own = (
                graph.reaching(self._terms)[rows.density]
                & structure.roles.densities.is_direct
                & (rows.centre >= 0)
            )
            places = np.searchsorted(graph.elements, graph.tape.origin[rows.variate[own]])
            centres = Replay(graph.tape, joined([graph.elements, self._leaf]), rows.centre[own])
        values = centres(np.vstack([elements, [self.values[at]]]))[:, 0]
        # An unbounded element is its own coordinate, and no other has a mode at a point.
        pairs = [
            (k, x)
            for place, x in zip(places, values, strict=True)
            for k in np.flatnonzero(point == elements[place])
        ]
        found = np.tile(point, (1 + len(pairs) * (1 < len(pairs) <= _MOST_ALONE), 1))
        for row, (coordinate, value) in enumerate(pairs, 1):
            found[[0, row % len(found) if len(found) > 1 else 0], coordinate] = value
        return found

    def log_offsets(self) -> FloatArray | None:
        """Each log integral less its log evidence, or None if a prior's mass must be estimated."""

        def offset(at: int) -> float:
            prior = self.models[at]._prior()
            if prior.remainder is not None or prior.log_mass is None:
                return np.nan
            return prior.log_mass + prior.log_measure_correction

        count = len(self.models)
        some = {
            at: offset(at)
            for at in {0, self.centre if 0 < self.centre < count - 1 else count // 2, count - 1}
        }
        if self.is_smooth and np.ptp(list(some.values())) < 1e-9:
            return np.full(count, some[0])
        found = np.array([some[at] if at in some else offset(at) for at in range(count)])
        return found if np.isfinite(found).all() else None

    def log_densities(self, points: FloatArray, known: FloatArray, at: int) -> Callable[[int], FloatArray]:
        """Gives each model's log density at the `points`, from those `known` for the model `at`.

        Where that is cheaper, only the terms that the datum reaches are replayed.
        """
        replayed = self._replayed(points) if self._replay is not None else None
        rest = None if replayed is None else known - replayed(at)

        @lru_cache(_MOST_KEPT)
        def log_density(other: int) -> FloatArray:
            density = self.models[other]._density
            if other == at:
                return known
            if replayed is not None and rest is not None:
                with np.errstate(invalid="ignore"):
                    found = rest + replayed(other)
                rows = np.append(np.arange(_CHECKED), np.flatnonzero(~np.isfinite(found)))
                exact = forgiving_terms(density, points[rows])[0][:, 0]
                if np.allclose(found[:_CHECKED], exact[:_CHECKED], 1e-10, 1e-7):
                    found[rows] = exact
                    return np.asarray(found)
            return forgiving_terms(density, points)[0][:, 0]

        return log_density

    @cached_property
    def _replay(self) -> Replay | None:
        graph = self._central._structure.graph
        with READING:
            replay = Replay(graph.tape, joined([graph.elements, self._leaf]), graph.terms.value[self._terms])
        return replay if _REPLAYED * replay.cost < landscape_of(self._central._density).work / 2 else None

    def _replayed(self, points: FloatArray) -> Callable[[int], FloatArray]:
        replay, weights = self._replay, self._central._structure.graph.terms.weight[self._terms]
        assert replay is not None
        given = np.vstack([self._central._density._elements_at(points), np.empty(len(points))])

        def total(at: int) -> FloatArray:
            given[-1] = self.values[at]
            return np.asarray(weights @ replay(given))

        return total
