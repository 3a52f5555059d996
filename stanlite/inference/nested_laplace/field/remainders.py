"""What the sites' log densities exceed their normal stand-ins by, which is the log weight of a draw from those."""

from collections.abc import Sequence

from stanlite.inference.nested_laplace.field.protocols import Conditionals
from stanlite.inference.nested_laplace.field.sites import Derivatives
from stanlite.inference.nested_laplace.field.structured import StructuredField, StructuredGiven
from stanlite.numerics.sparse_cholesky import Factors, IntArray
from stanlite.protocols import FloatArray

_MULTIPLY, _VARIABLE, _SITE = 2e-10, 4e-9, 4e-9  # Seconds in one lane.


def lane_cost(field: StructuredField) -> float:
    products = field.subspace.pattern.nonzeros + sum(each.predictors.pattern.nnz for each in field.sites)
    sites = sum(each.count * each.function.predictors for each in field.sites)
    return float(_MULTIPLY * products + _VARIABLE * field.subspace.size + _SITE * sites)


class Remainders:
    """At all the values of θ, or at one `row` of them."""

    def __init__(self, given: StructuredGiven, found: Conditionals, row: int | None = None) -> None:
        rows, whole = slice(None) if row is None else slice(row, row + 1), found.factors.anchored
        self.factors = Factors(whole.pattern, whole.rows[rows], whole.is_definite[rows])
        self._sites = (given if row is None else given.take(rows)).sites
        self._standins = [
            (
                Derivatives(*(each[rows] for each in own)),
                weights[rows],
                sites.moved(arguments, found.step[rows]),
            )
            for (sites, arguments), own, weights in zip(
                self._sites, found.at.details, found.at.weights, strict=True
            )
        ]
        self._places = [whole.pattern.places[sites.predictors.rows.columns] for sites, _ in self._sites]

    def __len__(self) -> int:
        return len(self.factors.rows)

    def add(
        self,
        lanes: FloatArray,
        sums: FloatArray,
        owners: Sequence[IntArray],
        stretches: Sequence[tuple[int, int]] | None = None,
    ) -> None:
        """`lanes` (θ, column, lane) are distances from the means. Each site adds to its owner's row of `sums`."""
        for kind, (sites, arguments) in enumerate(self._sites):
            stretch = (0, sites.count) if stretches is None else stretches[kind]
            sites.add_remainders(
                arguments, self._standins[kind], self._places[kind], stretch, lanes, owners[kind], sums
            )
