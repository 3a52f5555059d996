"""Many forms in one program, run by stanlite, stanli or CmdStan. Data choose the form and all sizes."""

import json
from functools import lru_cache
from typing import NamedTuple

import numpy as np

import stanlite
from stanlite.cmdstan.builds import build
from stanlite.cmdstan.executable import Executable
from stanlite.errors import EvaluationError, InferenceError
from stanlite.protocols import Status, Weights
from tests.sweeps.distributions.trials import rank


class Outcome(NamedTuple):
    """The value, then a gradient shaped like each parameter; or why the arguments were refused."""

    value: float = np.nan
    gradients: tuple[np.ndarray, ...] = ()
    refusal: str | None = None

    def __str__(self):
        return (
            f"refused: {self.refusal}"
            if self.refusal
            else f"{self.value} {[g.tolist() for g in self.gradients]}"
        )


def _declaration(name, kind):
    sizes = [f"{name}_{axis}" for axis in range(rank(kind))]
    outer = f"array[{sizes.pop(0)}] " if "[]" in kind else ""
    return f"{outer}{kind.split()[-1]}{f'[{chr(44).join(sizes)}]' if sizes else ''} {name};"


class Program:
    def __init__(self, forms):
        self._numbers = {form: number for number, form in enumerate(forms)}
        self._types = {n: kind for form in forms for n, kind in zip(form.variables, form.types, strict=True)}
        sizes = [f"int {name}_{axis};" for name, kind in self._types.items() for axis in range(rank(kind))]
        data, parameters = (
            [_declaration(name, kind) for name, kind in self._types.items() if name[0] == letter]
            for letter in "dp"
        )
        statements = [
            f"if (form == {number}) {{ {form.statement} }}" for form, number in self._numbers.items()
        ]
        lines = ["data { int form;", *sizes, *data, "} parameters { real spare;", *parameters, "} model {"]
        self.text = "\n".join([*lines, *statements, "}"])

    def __call__(self, trial):
        given = dict(zip(trial.form.variables, trial.values, strict=True))
        data, point, places = {"form": self._numbers[trial.form]}, [0.0], {}
        for name, kind in self._types.items():
            value = given.get(name, np.zeros((0,) * rank(kind), int))
            data |= {f"{name}_{axis}": size for axis, size in enumerate(value.shape)}
            if name[0] == "d":
                data[name] = value.tolist() if value.size else []
            else:
                order = "F" if kind == "matrix" else "C"
                places[name] = len(point) + np.arange(value.size).reshape(value.shape, order=order)
                point += value.ravel(order).tolist()
        try:
            value, gradient = self.evaluate(json.dumps(data), np.array(point))
        except self.refusals as error:
            return Outcome(refusal=" ".join(str(error).split())[:160])
        return Outcome(
            float(value), tuple(np.array(gradient[places[name]]) for name in given if name in places)
        )


class Ours(Program):
    refusals = stanlite.StanliteError
    _model = _data = None

    def evaluate(self, data, point):
        if data != self._data:
            values = json.loads(data)
            self._model = (
                self._model.with_data(values) if self._model else stanlite.Model(code=self.text, data=values)
            )
            self._data = data
        # The public method would compile the program again, to word a refusal.
        terms, gradients, statuses = self._model._density.evaluate(
            point[None], Weights(), gradient=True, propto=True
        )
        if statuses[0] != Status.OK:
            raise EvaluationError(Status(statuses[0]).name)
        return terms[0, 0], gradients[0]


class Stanli(Program):
    refusals = RuntimeError

    def __init__(self, forms):
        import stanli

        super().__init__(forms)
        mir = stanli.stan_to_mir(self.text)
        self._model = lru_cache(1)(lambda data: stanli.Model(mir=mir, data=data))

    def evaluate(self, data, point):
        try:
            return self._model(data).log_prob_grad(point)
        except RuntimeError as error:
            raise RuntimeError(f"stanli: {error}") from None


class CmdStan(Program):
    refusals = InferenceError

    def __init__(self, forms):
        super().__init__(forms)
        self._path = build(self.text)

    def evaluate(self, data, point):
        values, gradients, refusals = Executable(self._path, data).log_densities(point[None], jacobian=True)
        if refusals:
            raise InferenceError(refusals[0])
        return values[0], gradients[0]
