"""The methods of a `Model` that take it from one program to a finished analysis."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, cast

from stanlite.calls import checked_call

if TYPE_CHECKING:
    from numpy.typing import ArrayLike

    from stanlite.model import Model
    from stanlite.results.average import Average
    from stanlite.results.inclusion import Inclusion
    from stanlite.results.sensitivity import PowerScaling, Sensitivity
    from stanlite.results.simulation import Simulation


class Workflow:
    """Only `Model` inherits from this. Each method imports its own module, so that a start stays quick."""

    @property
    def _model(self) -> Model:
        return cast("Model", self)

    @checked_call
    def hypothesis(
        self,
        hypothesis: str | Sequence[str],
        tolerance: float = 0.005,
        seed: int | None = 1,
        *,
        executor: Any = None,
        **settings: Any,
    ) -> Any:
        """The Bayes factor of a `hypothesis` over the model as written, as a `HypothesisTest`.

        It is a Stan expression on parameters and transformed parameters, such as `"b[2] == 0"`, `"b == 0"`,
        `"b[1] > b[2] && b[2] > 0"` or `"abs(b[2]) < 0.1"`. An equality removes the prior of its left side, and leaves
        the others as written. An inequality cuts the prior, which is normalised again. A list of
        hypotheses gives `HypothesisTests`, with one evidence of the model for them all.

        `tolerance` is the standard error to reach in the log Bayes factor. `seed` and the `settings` are as in
        `evidence`, and an `executor` runs each evidence as a task.
        """
        from stanlite.workflow.hypotheses.bayes_factors import hypothesis_tests

        texts = list(hypothesis) if (are_several := isinstance(hypothesis, list | tuple)) else [hypothesis]
        found = hypothesis_tests(self._model, texts, tolerance, seed, executor, settings)
        return found if are_several else found[0]

    @checked_call
    def sensitivity(
        self,
        name: str,
        values: ArrayLike | None = None,
        hypothesis: str | None = None,
        *,
        tolerance: float = 0.01,
        seed: int | None = 1,
        executor: Any = None,
        **settings: Any,
    ) -> Sensitivity:
        """The evidence, and the Bayes factor of any `hypothesis`, at each of `values`, as a `Sensitivity`.

        If `name` is a datum, such as `"prior_scale"` or `"scales[2]"`, it takes the values. If it is a parameter, such
        as `"b"` or `"b[2]"`, they multiply the scale of its prior. By default they run from an eighth to eight times
        what is written.

        `tolerance` is the standard error to reach at each value. `seed` and the `settings` are as in `evidence`, and an
        `executor` runs as a task each evidence that reweighting cannot give.
        """
        from stanlite.workflow.sensitivity.analysis import sensitivity

        return sensitivity(self._model, name, values, hypothesis, tolerance, seed, executor, settings)

    def _power_scaling(self, fit: Any, vars: Any, priors: Any) -> PowerScaling:
        from stanlite.workflow.sensitivity.power_scaling import power_scaling

        return power_scaling(self._model, fit, vars, priors)

    @checked_call
    def inclusion(
        self,
        of: str | Sequence[str],
        prior_probability: ArrayLike = 0.5,
        *,
        tolerance: float = 0.01,
        seed: int | None = 1,
        executor: Any = None,
        **settings: Any,
    ) -> Inclusion:
        """The Bayes factor and probability for including each element `of` a parameter, as an `Inclusion`.

        `of` is a name such as `"b"` or `"b[2:5]"`, or a list of names. Each element has its own prior, with
        `prior_probability`, and is otherwise zero. Up to 12 elements every subset is summed, and above that they are
        searched for `max_seconds` (60).

        `tolerance` is the standard error to reach in each log Bayes factor. `seed` and the `settings` are as in
        `evidence`, and an `executor` shares out the subsets.
        """
        from stanlite.workflow.inclusion.analysis import inclusion

        return inclusion(self._model, of, prior_probability, tolerance, seed, executor, settings)

    def _averaged(self, found: Inclusion, draws: int, seed: int | None, executor: Any) -> Average:
        from stanlite.workflow.inclusion.analysis import averaged

        return averaged(self._model, found, draws, seed, executor)

    @checked_call
    def simulate(self, draws: int = 1000, seed: int | None = None, **settings: Any) -> Simulation:
        """Parameters from the prior, and the observed data given them, as a `Simulation`: a mapping of names to arrays
        with `draws` on the first axis.

        They come from the model block, with no generated quantities. One `seed` gives the same draws anywhere. The
        `settings` are `executor` and `show_progress`.
        """
        from stanlite.workflow.simulation import simulate

        return simulate(self._model, draws, seed, **settings)

    def _predict(self, fit: Any, data: object, seed: int | None, **settings: Any) -> Any:
        from stanlite.workflow.simulation import predict

        return predict(self._model, fit, data, seed, **settings)
