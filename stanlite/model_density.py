"""The density behind a model, which also knows the model's structure."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from stanlite.compiler.density import Checker, ProgramDensity
from stanlite.compiler.program import CompiledProgram
from stanlite.numerics.landscape import Block, Landscape
from stanlite.protocols import FloatArray
from stanlite.syntax import ast
from stanlite.syntax.walk import walk

if TYPE_CHECKING:
    from stanlite.numerics.sparse_hessian import Colouring
    from stanlite.results.predictive import Likelihood
    from stanlite.structure.model_structure import ModelStructure
    from stanlite.structure.sampled_field import SampledField

_INTEGRATORS = ("ode_", "integrate_ode", "dae")
_FEWEST_EFFECTS = 3
_MULTIMODAL = ("log_mix", "log_sum_exp", "hmm_marginal", "sin", "cos", "gp_periodic_cov")


class ModelDensity(ProgramDensity):
    """All its terms count as prior. Only what needs the split pays for it, through `split`."""

    def __init__(
        self,
        program: ast.Program,
        observed: Sequence[str] | None,
        compiled: CompiledProgram,
        data: Mapping[str, Any],
        check: Checker,
        seed: int,
    ) -> None:
        """`program` is the one that is compiled, but with each `~` and `T[,]` as it was written."""
        super().__init__(compiled, data, check, seed)
        self._written, self._observed = program, observed

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_written": self._written, "_observed": self._observed}

    @cached_property
    def structure(self) -> "ModelStructure":
        from stanlite.structure.model_structure import ModelStructure

        return ModelStructure(self._written, self.constants, self._observed)

    @cached_property
    def landscape(self) -> Landscape:
        from stanlite.structure.landscape import read_landscape
        from stanlite.structure.locking import READING

        blocks = [Block(leaf.name, leaf.positions, leaf.is_structured) for leaf in self.layout if leaf.count]
        with READING:
            return read_landscape(self.structure.graph, blocks, self._elements_at)

    @property
    def has_proper_prior(self) -> bool:
        return not (self.structure.mass.improper or self.structure.unseen)

    def _elements_at(self, points: FloatArray) -> FloatArray:
        from stanlite.structure.tape.compiled import parts_of

        drawn = self.variables(points, derived=False)
        parts = [part for stmt in self._written.parameters for part in parts_of(drawn[stmt.name])]
        return np.vstack([np.reshape(part, (len(points), -1)).T for part in parts if np.size(part)])

    @cached_property
    def gradient_work(self) -> float:
        """A rough count of a gradient's work, in nominal nanoseconds, from the numbers that it reads."""
        return 8.0 * self.dim + (0.0 if self.uses_sufficient_statistics else self._data_work)

    @cached_property
    def has_differential_equation(self) -> bool:
        program = self._written
        parts = walk(*program.functions, *program.transformed_parameters, *program.model)
        return any(
            isinstance(node, ast.Call) and node.name.startswith(_INTEGRATORS) and not node.user_defined
            for node in parts
        )

    @cached_property
    def suggests_modes(self) -> bool:
        """Whether the text has a mixture or a period. The graph would tell better, but costs more than many fits."""
        program = self._written
        parts = walk(*program.functions, *program.transformed_parameters, *program.model)
        calls = [node for node in parts if isinstance(node, ast.Call)]
        return any(
            call.name in _MULTIMODAL
            or (
                call.name == "log"
                and any(isinstance(n, ast.Call) and n.name == "exp" for n in walk(*call.args))
            )
            for call in calls
        )

    @property
    def prints(self) -> bool:
        return self.executable(gradient=True).code.prints

    @cached_property
    def field_work(self) -> float:
        """The like count for `sampled_field`. It is infinite if the declarations leave no room for a field."""
        counts = [leaf.count for leaf in self.layout if leaf.count]
        return 4e7 + 2000 * self._data_work if len(counts) > 1 and max(counts) >= _FEWEST_EFFECTS else np.inf

    @cached_property
    def _data_work(self) -> float:
        return _work_of(tuple(self.constants[name] for name in self._density_inputs))

    @cached_property
    def sampled_field(self) -> "SampledField | None":
        """The latent field that a transport can move. The first use runs the program onto a tape."""
        from stanlite.structure.sampled_field import sampled_field

        return sampled_field(self.structure, {leaf.name: leaf.positions for leaf in self.layout})

    @cached_property
    def likelihood(self) -> "Likelihood":
        from stanlite.structure.pointwise import ProgramLikelihood

        return ProgramLikelihood(self.structure, self)

    @cached_property
    def colouring(self) -> "Colouring | None":
        """Of the Hessian's pattern, if that saves work."""
        from stanlite.model_hessians import colouring_of

        return colouring_of(self.structure, self)

    @cached_property
    def split(self) -> "ModelDensity":
        """The same density, with each term weighted as prior or as likelihood.

        It needs other code only if some statement adds both.
        """
        from stanlite.rewrite.separate import roles_of_groups, with_roles
        from stanlite.syntax.groups import grouped

        density = self
        if (roles := roles_of_groups(self.structure)) is None:
            program = grouped(with_roles(self.structure))[0]
            density = self.with_code(CompiledProgram(program, backend=self.compiled.backend))
            roles = {
                node.group: node.role or ast.Role.PRIOR
                for node in walk(program)
                if isinstance(node, ast.Tilde | ast.TargetAdd)
            }
        likelihood = np.array(
            [roles.get(k) is ast.Role.LIKELIHOOD for k in range(density.compiled.group_count)], float
        )
        found = density.weighted(1 - likelihood, likelihood)
        found.structure = self.structure
        return found


def _work_of(value: Any) -> float:
    """An int is mostly an index or an outcome, which costs far more than an entry of a design matrix."""
    if isinstance(value, tuple):
        return sum(map(_work_of, value))
    return np.size(value) * (3.0 if np.asarray(value).dtype.kind == "i" else 0.4)
