"""Random arithmetic at ties, written both in Stan and in plain Python, which rounds each operation by itself.

Inputs are tenths, so that values which are equal on paper meet often, and the last bit decides.
"""

import math
import random
import re
from typing import NamedTuple

import numpy as np

import stanlite

N = 37  # Long enough for vector loops, with a remainder.
_PYTHON_NAMES = {
    "floor": lambda x: math.copysign(math.floor(x), x),
    "ceil": lambda x: math.copysign(math.ceil(x), x),
    "trunc": lambda x: math.copysign(math.trunc(x), x),
    "round": lambda x: math.copysign(math.floor(abs(x)) + (abs(x) % 1 >= 0.5), x),
    "step": lambda x: float(x >= 0),
    "int_step": lambda x: int(x > 0),
    "square": lambda x: x * x,
    "sum": lambda values: float(np.cumsum(values)[-1]),
    "N": N,
    **{name: getattr(math, name) for name in ("exp", "log", "log1p", "pow", "tanh")},
}


class Step(NamedTuple):
    """Statements that set `out[k]`."""

    stan: str
    python: str


class _Writer:
    """Its expressions read the same in both languages. `r` and `w` are parameters or data, as the block has it."""

    def __init__(self, seed):
        self.random = random.Random(seed)

    def pick(self, *choices):
        return self.random.choice(choices)

    def leaf(self, i):
        k = self.random.randint(1, N)
        return self.pick("r", f"t[{i or k}]", f"u[{i or k}]", f"w[{i or k}]", f"{k}", f"{k % 9 + 1}e-1")

    def real(self, depth, i):
        if depth == 0:
            return self.leaf(i)
        a, b = (self.real(self.random.randrange(depth), i) for _ in range(2))
        k = i or self.random.randint(1, N)
        return self.pick(
            f"({a} + {b})",
            f"({a} - {b})",
            f"({a} * {b})",
            f"({a} * {self.leaf(i)} + {b})",
            f"({a} - {b} * {self.leaf(i)})",
            f"({a} / {self.pick('3.0', '0.1', '7.0')})",
            f"(r * t[{k}] - r * u[{k}])",
            f"(t[{k}] - {k} * 0.1)",
            f"square({a} * 1.0)",
            f"({self.decision(depth - 1, i)} * 1.0)",
        )

    def sensitive(self, depth, i):
        """Near a whole number on paper. Built-ins are exact only where, as here, something is decided."""
        a, x = self.real(depth, i), f"(2 + square({self.leaf(i)} * 1.0))"
        return self.pick(
            f"(10 * {a})",
            f"(100 * {a} - 1.0)",
            f"(log({x} * {x} * {x}) / log({x}))",
            f"(exp(log({x})) - {x})",
            f"(pow({x}, 3) - {x} * {x} * {x})",
            f"(log1p({x}) - log(1 + {x}))",
            "(tanh(r) - (1 - 2 / (exp(2 * r) + 1)))",
            "(10 * sum(w))",
        )

    def decision(self, depth, i):
        x = self.sensitive(depth, i)
        op = self.pick("<", "<=", ">", ">=", "==", "!=")
        rounding = self.pick("floor", "ceil", "trunc", "step", "int_step")
        return self.pick(f"({x} {op} round({x}))", f"{rounding}({x})", f"round({x} + 0.5)")

    def step(self, k):
        out, each, test = f"out[{k}]", self.real(2, "i"), f"{self.sensitive(1, 'i')} >= 0"
        loop = "real s = 0; for (i in 1:N) %s " + f"{out} = s;"
        python = "s = 0.0\nfor i in range(1, N + 1):\n    %s\n" + f"{out} = s"
        whole = self.real(3, None)
        return self.pick(
            Step(f"{out} = {whole};", f"{out} = {whole}"),
            Step(loop % f"s += {each};", python % f"s += {each}"),
            Step(loop % "s += 0.1;", python % "s += 0.1"),
            Step(loop % f"s = 0.9 * s + {each};", python % f"s = 0.9 * s + {each}"),
            Step(loop % f"if ({test}) s = s + {each};", python % f"s += {each} if {test} else 0"),
            Step(
                loop % f"for (j in 1:3) s += j * {each};",
                python % f"for j in range(1, 4): s += j * {each}",
            ),
            Step(
                "vector[N] v = r * t - r * u + w * 0.3; " + loop % "s += v[i];",
                python % "s += r * t[i] - r * u[i] + w[i] * 0.3",
            ),
        )


class _FromOne(list):
    def __getitem__(self, position):
        return super().__getitem__(position - 1)


def program(steps):
    """The same statements in each block. The model adds the `chosen` result."""
    count = len(steps)
    body = "\n".join(f"  {{ {step.stan} }}" for step in steps)
    on_data = re.sub(r"\b[rw]\b", r"\g<0>0", body).replace("out[", "fixed[")
    return f"""
data {{ int N; vector[N] t; vector[N] u; real r0; vector[N] w0; int chosen; vector[{count}] known; }}
transformed data {{ vector<lower=known, upper=known>[{count}] fixed;\n{on_data}\n}}
parameters {{ real r; vector[N] w; }}
model {{
  vector[{count}] out;\n{body}
  target += out[chosen];
}}
generated quantities {{ vector[{count}] out; vector[{count}] from_data = fixed;\n{body}\n}}
"""


def bounded(steps):
    """Each result is at both of its bounds, so that a point is rejected if any last bit differs."""
    count = len(steps)
    body = "\n".join(f"  {{ {step.stan} }}" for step in steps)
    return f"""
data {{ int N; vector[N] t; vector[N] u; vector[{count}] known; }}
parameters {{ real r; vector[N] w; }}
transformed parameters {{ vector<lower=known, upper=known>[{count}] out;\n{body}\n}}
model {{ target += sum(out); }}
"""


def random_ties(seed, count=8):
    """Steps, inputs, and what plain Python makes of them."""
    writer = _Writer(seed)
    steps = [writer.step(k) for k in range(1, count + 1)]
    t = [k / 10 for k in range(1, N + 1)]
    inputs = {
        "t": t,
        "u": [writer.pick(x, x, writer.pick(*t)) for x in t],
        "w": [writer.pick(*t) for _ in t],
        "r": writer.pick(*t),
    }
    names = _PYTHON_NAMES | {k: _FromOne(v) if isinstance(v, list) else v for k, v in inputs.items()}
    names["out"] = {}
    for step in steps:
        exec(step.python, names)
    return steps, inputs, [float(value) for value in names["out"].values()]


def check_ties(seed, **options):
    """Every block and kernel gives plain Python's numbers, bit for bit. A disagreement raises."""
    steps, inputs, known = random_ties(seed)
    point = np.array([inputs["r"], *inputs["w"]])
    shared = {"N": N, "t": inputs["t"], "u": inputs["u"], "known": known}
    data = shared | {"r0": inputs["r"], "w0": inputs["w"]}
    model = stanlite.Model(code=program(steps), data=data | {"chosen": 1}, **options)
    derived = model.constrain(point, include_derived=True)
    assert derived["out"].tolist() == known, "generated quantities"
    assert derived["from_data"].tolist() == known, "transformed data"
    for k, (step, value) in enumerate(zip(steps, known, strict=True), 1):
        one = model.with_data(data | {"chosen": k})
        assert one.log_density(point) == one.log_density_gradient(point)[0] == value, step.stan
    stanlite.Model(code=bounded(steps), data=shared, **options).log_density_gradient(point)
