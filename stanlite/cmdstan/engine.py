"""`engine="cmdstan"`: the restricted models of ikde, printed as Stan and sampled by CmdStan."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stanlite.cmdstan.builds import build
from stanlite.cmdstan.executable import Executable
from stanlite.cmdstan.sources import Printed, refuse_random_data
from stanlite.errors import UsageError
from stanlite.evidence.methods.ikde.runners import Run
from stanlite.evidence.plan import ADAPT_DELTAS, COMMON_OPTIONS, make_plan
from stanlite.evidence.posterior.health import DIVERGENCE_LIMIT
from stanlite.protocols import FloatArray
from stanlite.rewrite.coordinates import restrict_coordinates
from stanlite.syntax import ast
from stanlite.typecheck.tildes import expand_tildes

_WARMUP = 1000


class CmdStanRunner:
    """A `Runner`. One program serves every restriction, so there is one build."""

    def __init__(
        self, program: ast.Program, data: Mapping[str, Any], method: str, settings: Mapping[str, Any]
    ) -> None:
        if method != "ikde":
            raise UsageError(
                f"the method `{method}` cannot use the engine `cmdstan`", hint='only method="ikde" can'
            )
        if "inits" in settings:
            raise UsageError("the engine `cmdstan` cannot use `inits`")
        refuse_random_data(program)
        given = {name: settings[name] for name in COMMON_OPTIONS if name in settings}
        self._plan = make_plan(1.0, 0, None, None, **given)  # Only for its settings of the chains.
        self._restricted, self._data = restrict_coordinates(program), data
        self._printed = Printed(
            replace(expand_tildes(self._restricted.program, normalised=True), generated_quantities=())
        )
        self._path: Path = build(self._printed.text, fast=True)  # Now, so that it is outside the budget.

    def __call__(self, free: NDArray[np.bool_], point: FloatArray, draws: int, seed: int) -> Run:
        plan, printed = self._plan, self._printed
        executable = Executable(
            self._path, printed.json({**self._data, **self._restricted.data(point, ~free)})
        )
        init = None if free.all() else printed.json({self._restricted.free: point[free]})
        for adapt_delta in ADAPT_DELTAS if plan.adapt_delta is None else (plan.adapt_delta,):
            settings = [
                *(f"num_samples={draws}", f"num_warmup={plan.iter_warmup or _WARMUP}"),
                *("adapt", f"delta={adapt_delta}"),
                *("algorithm=hmc", "engine=nuts", f"max_depth={plan.max_treedepth}"),
            ]
            chain = executable.sample(settings, seed, init)
            divergent = int(chain.columns["divergent__"].sum())
            if divergent <= DIVERGENCE_LIMIT * draws:
                break
        return Run(chain.unconstrained, divergent)
