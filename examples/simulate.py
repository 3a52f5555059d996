"""Make the examples' data: `python examples/simulate.py [FOLDER]`."""

import json
import sys
from pathlib import Path

import numpy as np


def regression(random: np.random.Generator) -> dict[str, object]:
    """An intercept and three columns uniform on (-10, 10), coefficients uniform on (-5, 5), noise 10."""
    X = np.column_stack([np.ones(100), random.uniform(-10, 10, (100, 3))]).round(4)
    y = X @ random.uniform(-5, 5, 4) + random.normal(0, 10, 100)
    return {"N": 100, "k": 4, "X": X.tolist(), "y": y.round(4).tolist()}


def probit(random: np.random.Generator) -> dict[str, object]:
    """An intercept, a standard normal column and a binary one."""
    X = np.column_stack([np.ones(60), random.normal(size=60), random.integers(2, size=60)]).round(4)
    y = X @ [-0.5, 0.8, 1.0] + random.normal(size=60) > 0
    return {"N": 60, "k": 3, "X": X.tolist(), "y": y.astype(int).tolist()}


def trial(random: np.random.Generator) -> str:
    """A table of 120 patients, whose response depends on the dose and on smoking."""
    dose, smoker = random.uniform(-1, 1, 120).round(2), random.integers(2, size=120)
    responded = 0.4 + 1.2 * dose - 0.8 * smoker + random.normal(size=120) > 0
    rows = (f"{a},{b},{int(c)}\n" for a, b, c in zip(dose, smoker, responded, strict=True))
    return "dose,smoker,responded\n" + "".join(rows)


if __name__ == "__main__":
    folder = Path(sys.argv[1]) if len(sys.argv) > 1 else Path(__file__).parent
    for seed, simulate in enumerate((regression, probit), 1):
        data = simulate(np.random.default_rng(seed))
        lines = ",\n".join(f'  "{name}": {json.dumps(value)}' for name, value in data.items())
        (folder / f"{simulate.__name__}.json").write_text(f"{{\n{lines}\n}}\n")
    (folder / "trial.csv").write_text(trial(np.random.default_rng(3)))
