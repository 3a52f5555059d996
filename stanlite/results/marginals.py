"""The marginals of an array's elements, each a mixture of normals."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import special

from stanlite.errors import UsageError
from stanlite.protocols import FloatArray
from stanlite.results.marginal import PERCENTILES, Marginal, probabilities, summary_columns


class Marginals:
    """Those of an array's elements. `mean` and `sd` are arrays, and an index or a label gives a `Marginal`."""

    def __init__(
        self,
        weights: FloatArray,
        means: FloatArray,
        variances: FloatArray,
        labels: Sequence[str] | None = None,
    ) -> None:
        """`means` and `variances` have the mixture's parts along their last axis."""
        self._weights, self._means, self._variances, self._labels = weights, means, variances, labels
        self.mean: FloatArray = means @ weights
        self.sd: FloatArray = np.sqrt((variances + np.square(means - self.mean[..., None])) @ weights)

    def __len__(self) -> int:
        return len(self.mean)

    def __repr__(self) -> str:
        return f"<Marginals of shape {self.mean.shape}>"

    def __iter__(self) -> Any:
        return (self[k] for k in range(len(self)))

    def __getitem__(self, index: Any) -> Any:
        """A `Marginal`, or the `Marginals` of several elements."""
        if isinstance(index, str) and index in (labels := list(self._labels or ())):
            index = (..., labels.index(index))
        try:
            chosen = np.arange(self.mean.size).reshape(self.mean.shape)[index]
        except IndexError:
            hint = f"the labels are {', '.join(self._labels)}" if self._labels else None
            raise UsageError(f"there is no element {index!r} in shape {self.mean.shape}", hint=hint) from None
        means, variances = (
            each.reshape(-1, len(self._weights))[chosen] for each in (self._means, self._variances)
        )
        if np.ndim(chosen):
            return Marginals(self._weights, means, variances)
        if not variances.all():
            raise UsageError(
                f"element {index!r} has no density, since it is fixed at {means @ self._weights:g}"
            )
        sds, levels = np.sqrt(variances), special.ndtr(np.linspace(-5, 5, 101))
        x = _quantiles(self._weights, means, sds, levels)
        even = np.linspace(x[0], x[-1], 101)  # For any gap between modes.
        x = np.union1d(x, even[np.abs(even[:, None] - x).min(axis=1) > (even[1] - even[0]) / 2])
        return Marginal(x, np.exp(-np.square((x[:, None] - means) / sds) / 2) / sds @ self._weights)

    def quantile(self, probability: float) -> FloatArray:
        """An array of each element's quantile at one `probability`, from 0 to 1."""
        level = probabilities("`probability`", probability)
        if level.ndim:
            raise UsageError("`probability` must be one number")
        return _quantiles(self._weights, self._means, np.sqrt(self._variances), level)

    def summary(self, percentiles: Sequence[float] = PERCENTILES) -> Any:
        """A pandas data frame of each element's mean, standard deviation and `percentiles`, which are from 0 to
        100.
        """
        import pandas

        names, levels = summary_columns(percentiles)
        axes = [*map(range, self.mean.shape[:-1]), self._labels or range(self.mean.shape[-1])]
        index = pandas.MultiIndex.from_product(axes) if len(axes) > 1 else axes[0]
        columns = [self.mean, self.sd, *map(self.quantile, levels)]
        return pandas.DataFrame(np.column_stack([each.ravel() for each in columns]), index, names)


def _quantiles(weights: FloatArray, means: FloatArray, sds: FloatArray, levels: FloatArray) -> FloatArray:
    """By bisection, between the parts' own quantiles."""
    sds = np.maximum(sds, 1e-300)
    own = means + sds * np.clip(special.ndtri(levels), -40, 40)[..., None]
    low, high = own.min(axis=-1), own.max(axis=-1)
    for _ in range(30):
        middle = (low + high) / 2
        with np.errstate(over="ignore"):
            is_short = special.ndtr((middle[..., None] - means) / sds) @ weights < levels
        low, high = np.where(is_short, middle, low), np.where(is_short, high, middle)
    return np.asarray((low + high) / 2)
