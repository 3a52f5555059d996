"""The Laplace approximation of p(θ, y), and what is wrong where it has no value."""

import math
from collections.abc import Sequence

import numpy as np

from stanlite.errors import EvaluationError
from stanlite.inference.nested_laplace.field.marginal import FieldMarginal
from stanlite.inference.nested_laplace.field.rivals import is_concave
from stanlite.inference.nested_laplace.protocols import Estimates
from stanlite.inference.nested_laplace.undefined import Undefined, at
from stanlite.latent.field import LatentField
from stanlite.latent.joint import Joint
from stanlite.numerics.deadlines import Deadline
from stanlite.numerics.normal_approximation import Normal
from stanlite.protocols import FloatArray


class ThetaPosterior:
    """A `Marginal` whose estimates are Laplace's values, since a rule needs them smooth. `engine` corrects them."""

    def __init__(self, joint: Joint) -> None:
        self.joint, self.field, self.dim = joint, LatentField(joint), len(joint.initial)
        start = np.zeros(joint.size)
        is_known = joint.likelihood._is_log_concave
        self.engine = FieldMarginal(
            self.field,
            start,
            is_known or is_concave(self.field, joint.initial, start, np.random.default_rng(0)),
        )
        self.cost, self.laplace, self.laplace_and_gradients = (
            self.engine.cost,
            self.engine.laplace,
            self.engine.laplace_and_gradients,
        )

    def tune(
        self, modes: Sequence[Normal], random: np.random.Generator, deadline: Deadline | None = None
    ) -> None:
        pass

    def estimates(self, thetas: FloatArray, random: np.random.Generator) -> Estimates:
        values = self.laplace(thetas)
        return Estimates(values, np.zeros(len(values)), values == -np.inf)

    def require_value(self, theta: FloatArray, is_strict: bool = False) -> None:
        """Raises with the cause if there is none at θ, unless the prior ends there.

        If it `is_strict`, the precision must also be definite beyond rounding.
        """
        joint, own = self.joint, theta[self.joint.likelihood_place]
        if np.isnan(self.field.factors.at(theta)[0]):
            return
        given, found = self.engine.conditionals(theta[None])
        if not np.isfinite(found.at.heights.sum() + found.at.gradient.sum()):
            predictors = self.field.responses
            eta = predictors.at(
                predictors.design(self.field.factors.at(theta)[None]), np.zeros((1, joint.size))
            )
            try:
                joint.likelihood._require_density(eta[0, joint.observed], own)
            except (ArithmeticError, EvaluationError) as error:
                raise joint.parts[-1][0].failure("its density", own, error) from error
            raise Undefined(
                f"the likelihood or its slope is not finite at the prior mean of the predictor{at(theta)}",
                hint="it must be smooth for every η; check the `offset`, which is on the scale of η",
            )
        is_definite = found.factors.is_definite[0]
        if not is_definite or (
            is_strict and not self.field.subspace.is_definite(given.precisions(found.at.weights)[0])
        ):
            joint.verify(theta)  # It blames a component, if one is at fault.
            raise Undefined(
                f"the posterior precision of {joint.titles} is not positive definite{at(theta)}",
                hint="the data must determine each direction with a flat prior: constrain it, or give it a proper one"
                if joint.flat
                else None,
            )
        if self.laplace(theta[None])[0] == -math.inf:
            raise Undefined(
                f"Newton's method found no mode of {joint.titles}{at(theta)}",
                hint="with a flat prior there may be none, as when a covariate separates the responses",
            )

    def rounding(self, theta: FloatArray) -> float:
        """How far rounding may have moved the value: through the determinant, u'Qu and the mode."""
        given, found = self.engine.conditionals(theta[None])
        squares = found.factors.covariances()[0] + np.square(found.at.x) * ~self.joint.balanced
        diagonal = self.field.subspace.diagonals(given.precisions(found.at.weights))
        return float(
            np.finfo(float).eps * (diagonal * squares).sum() + abs((found.at.gradient * found.step).sum())
        )
