"""The marginals of an array's elements, each a mixture of skew normals."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import special

from stanlite.errors import UsageError
from stanlite.protocols import FloatArray
from stanlite.results.marginal import PERCENTILES, Marginal, probabilities, summary_columns
from stanlite.results.skew_normals import mixture_density, mixture_quantiles


class Marginals:
    """Those of an array's elements. `mean` and `sd` are arrays, and an index or a label gives a `Marginal`."""

    def __init__(
        self,
        weights: FloatArray,
        means: FloatArray,
        variances: FloatArray,
        labels: Sequence[str] | None = None,
        skews: FloatArray | None = None,
    ) -> None:
        """`means` and `variances` have the mixture's parts along their last axis.

        So has `skews`, each part's standardised third moment, which counts up to ±0.99. Without it they are normal.
        """
        self._weights, self._means, self._variances, self._labels = weights, means, variances, labels
        self._skews = skews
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
        means, variances, skews = (each.reshape(-1, len(self._weights))[chosen] for each in self._moments)
        if np.ndim(chosen):
            return Marginals(self._weights, means, variances, skews=skews)
        if not variances.all():
            raise UsageError(
                f"element {index!r} has no density, since it is fixed at {means @ self._weights:g}"
            )
        x = mixture_quantiles(self._weights, means, variances, skews, special.ndtr(np.linspace(-5, 5, 101)))
        even = np.linspace(x[0], x[-1], 101)  # For any gap between modes.
        x = np.union1d(x, even[np.abs(even[:, None] - x).min(axis=1) > (even[1] - even[0]) / 2])
        return Marginal(x, mixture_density(self._weights, means, variances, skews, x))

    def quantile(self, probability: float) -> FloatArray:
        """An array of each element's quantile at one `probability`, from 0 to 1."""
        level = probabilities("`probability`", probability)
        if level.ndim:
            raise UsageError("`probability` must be one number")
        return mixture_quantiles(self._weights, *self._moments, level)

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

    @property
    def _moments(self) -> tuple[FloatArray, FloatArray, FloatArray]:
        skews = np.broadcast_to(0.0, self._means.shape) if self._skews is None else self._skews
        return self._means, self._variances, skews
