"""How components enter the linear predictor."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
from scipy import sparse

from stanlite.calls import checked_init
from stanlite.data.labels import Axis, axes_of, require_same_order
from stanlite.errors import DataError, UsageError
from stanlite.latent import inputs
from stanlite.latent.checked import Checked, Prior
from stanlite.latent.component import Component, is_built_in
from stanlite.latent.elements import elements
from stanlite.latent.priors import Normal, Setting
from stanlite.latent.standard import BYM2, Fixed
from stanlite.numerics.constrained_cholesky import pivots_of
from stanlite.numerics.sparse_cholesky import IntArray, integers
from stanlite.protocols import FloatArray

_NEAR_ONE = Normal(1, 1)


@checked_init
@dataclass(frozen=True, eq=False)
class Term:
    """How the field x of a `component` enters the linear predictor.

    Observation i gains `weights[i] * x[replicate[i], group[i], index[i]]`, or else row i of `design` times x.
    If a component's matrix has labels, `index` or `group` may hold those in place of positions. Replicates are
    independent. Groups have the precision of the component `between`, times this one's. `constraints` are (A,
    e), and hold A x = e in each replicate and group.
    """

    component: Component
    index: Any = None
    _: KW_ONLY
    weights: Any = None
    design: Any = None
    constraints: tuple[Any, Any] | None = None
    replicate: Any = None
    group: Any = None
    between: Component | None = None


@checked_init
@dataclass(frozen=True, eq=False)
class Copy:
    """The x of the term named `of`, used again and multiplied by `scale`, which is a prior or a number.

    `index`, `weights`, `design`, `replicate` and `group` choose its elements, as in `Term`.
    """

    of: str
    index: Any = None
    _: KW_ONLY
    scale: Setting = _NEAR_ONE
    weights: Any = None
    design: Any = None
    replicate: Any = None
    group: Any = None


class Block:
    """A term's stretch of the latent field: by replicate, then group, then element."""

    def __init__(self, name: str, term: Term, count: int) -> None:
        self.name, self._count = name, count
        self.inner = inner = Checked(f"component `{name}`", name, term.component, term.constraints)
        if (term.group is None) != (term.between is None):
            raise UsageError(
                f"{inner.title} needs both `group` and `between`, or neither",
                hint="`between` is a component with an element for each group, such as AR1(groups, precision=1)",
            )
        self.outer = outer = None
        if term.between is not None:
            self.outer = outer = Checked(
                f"the `between` of component `{name}`", f"{name}.group", term.between
            )
        self.groups = outer.size if outer else 1
        self.replicates = 1
        if term.replicate is not None:
            highest = inputs.positions(f"`replicate` of {inner.title}", term.replicate, count, None).max()
            self.replicates = max(int(highest), 0) + 1
        self._has = {"replicate": term.replicate is not None, "group": outer is not None}
        self.parts = [inner, outer] if outer else [inner]
        self.size = self.replicates * self.groups * inner.size
        if self.size > inputs.LARGEST_FIELD:
            raise DataError(
                f"{inner.title} has {self.size:,} elements, and the limit is {inputs.LARGEST_FIELD:,}",
                hint="`replicate` must number the copies from 0, without gaps",
            )
        self.rows_sum_to_zero = is_built_in(inner.source) and inner.source._rows_sum_to_zero
        self.rank = self.replicates * inner.rank * (outer.rank if outer else 1)
        self._lay_out()

    def _lay_out(self) -> None:
        inner, outer, n = self.inner, self.outer, self.inner.size
        rows, columns, anchors = inner.rows, inner.columns, inner.anchors
        constraints = sparse.csr_array(inner.constraints)
        if outer:
            # A block off the diagonal needs both triangles of the inner matrix.
            beside, mirrored = np.flatnonzero(outer.rows != outer.columns), np.flatnonzero(rows != columns)
            upper = np.indices((len(outer.rows), len(rows))).reshape(2, -1)
            lower = np.array([np.repeat(beside, len(mirrored)), np.tile(mirrored, len(beside))])
            self._outer_entry, self._inner_entry = np.hstack([upper, lower])
            rows, columns = (
                outer.rows[self._outer_entry] * n + np.append(rows[upper[1]], columns[lower[1]]),
                outer.columns[self._outer_entry] * n + np.append(columns[upper[1]], rows[lower[1]]),
            )
            whole_groups = (outer.anchors[:, None] * n + np.arange(n)).ravel()
            anchors = np.union1d(_repeated(anchors, self.groups, n), whole_groups)
            # The constraints within groups already imply those across them at the pivots.
            free = np.delete(np.arange(n), pivots_of(inner.constraints))
            across = sparse.kron(outer.constraints, sparse.eye_array(n, format="csr")[free])
            constraints = sparse.vstack([sparse.kron(sparse.eye_array(self.groups), constraints), across])
        self.rows, self.columns, self.anchors = (
            _repeated(each, self.replicates, self.groups * n) for each in (rows, columns, anchors)
        )
        self.constraints = sparse.kron(sparse.eye_array(self.replicates), constraints)

    def prior(self, theta: FloatArray) -> Prior:
        inner, outer = self.inner, self.outer
        values, mean, log_determinant = inner.prior(theta[: len(inner.initial)])
        if outer:
            between = outer.prior(theta[len(inner.initial) :])
            if between.mean is not None and between.mean.any():
                raise UsageError(f"{outer.title} has a mean, but it can give only a precision")
            values = between.values[self._outer_entry] * values[self._inner_entry]
            log_determinant = outer.rank * log_determinant + inner.rank * between.log_determinant
        if self.replicates > 1:
            values = np.tile(values, self.replicates)
        if mean is not None and self.size > inner.size:
            mean = np.tile(mean, self.replicates * self.groups)
        return Prior(values, mean, self.replicates * log_determinant)

    @property
    def shape(self) -> tuple[int, ...]:
        sizes = {"replicate": self.replicates, "group": self.groups}
        return (*(size for axis, size in sizes.items() if self._has[axis]), self.inner.size)

    @property
    def labels(self) -> list[str] | None:
        return self.inner.source._labels if isinstance(self.inner.source, Fixed) else None

    def design(self, title: str, use: Term | Copy, rows: Sequence[Axis]) -> Any:
        """Observations by this block's elements. `rows` label the observations."""
        count = self._count
        within = self._within(title, use, rows).tocoo()
        copies, is_used = np.zeros(count, np.int64), np.ones(count, bool)
        for axis, limit in (("replicate", self.replicates), ("group", self.groups)):
            if (getattr(use, axis) is not None) != self._has[axis]:
                raise UsageError(f"{title} must have a `{axis}` if and only if `{self.name}` has one")
            if self._has[axis]:
                labelled = self.outer.axes if self.outer and axis == "group" else ()
                positions = elements(f"`{axis}` of {title}", getattr(use, axis), count, limit, labelled, rows)
                copies, is_used = copies * limit + positions, is_used & (positions >= 0)
        weights = 1.0 if use.weights is None else use.weights
        values = within.data * inputs.per_observation(f"`weights` of {title}", weights, count)[within.row]
        columns, kept = copies[within.row] * self.inner.size + within.col, is_used[within.row] & (values != 0)
        return sparse.coo_array((values[kept], (within.row[kept], columns[kept])), (count, self.size))

    def _within(self, title: str, use: Term | Copy, observations: Sequence[Axis]) -> Any:
        count, size, source = self._count, self.inner.size, self.inner.source
        design, index = use.design, use.index
        if design is not None and index is not None:
            raise UsageError(f"{title} takes an `index` or a `design`, not both")
        if isinstance(source, Fixed) and source._design is not None:
            if isinstance(use, Term) and (design is not None or index is not None):
                raise UsageError(f"{title} has covariates, so it takes no `index` or `design`")
            design = source._design if design is None and index is None else design
        if design is not None:
            require_same_order(
                [*self.inner.axes, *(a for a in axes_of("design", design) if a.dimension == 1)]
            )
            design = inputs.matrix(f"the design of {title}", design)
            if design.shape != (count, size):
                raise DataError(
                    f"the design of {title} has shape {design.shape}, "
                    f"but there are {count} observations and {size} elements"
                )
            return design
        reach = source._regions if isinstance(source, BYM2) else size
        axes = [axis for axis in self.inner.axes if axis.length == reach]
        if index is None:
            if reach not in (1, count):
                raise DataError(
                    f"{title} has {reach} elements, but there are {count} observations",
                    hint="say which element each observation takes: `latent.Term(component, index)`",
                )
            require_same_order([*observations, *axes])
            index = np.arange(count) % reach
        else:
            index = elements(f"`index` of {title}", index, count, size, axes, observations)
        rows = np.flatnonzero(index >= 0)
        return sparse.coo_array((np.ones(len(rows)), (rows, index[rows])), (count, size))


def _repeated(positions: IntArray, times: int, step: int) -> IntArray:
    return integers((np.arange(times)[:, None] * step + positions).ravel())
