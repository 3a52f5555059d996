"""Seeded data for the programs in benchmarks/programs: `python -m benchmarks.simulate FOLDER` writes both."""

import argparse
import json
import shutil
from pathlib import Path

import numpy as np
from numpy.random import Generator
from scipy.integrate import solve_ivp
from scipy.special import expit

Data = dict[str, object]


def linear(random: Generator, N: int = 1000, K: int = 8) -> Data:
    X = random.normal(size=(N, K))
    return {"N": N, "K": K, "X": X, "y": random.normal(1 + X @ random.normal(size=K), 1.5)}


def logistic(random: Generator, N: int = 3000, K: int = 4) -> Data:
    X = random.normal(size=(N, K))
    return {"N": N, "K": K, "X": X, "y": random.binomial(1, expit(X @ random.normal(0, 0.7, K) - 0.5))}


def hierarchical(random: Generator, N: int = 1000, J: int = 80) -> Data:
    group, x = random.integers(J, size=N), random.normal(size=N)
    intercept, slope = random.multivariate_normal([1, -0.5], [[0.5, 0.1], [0.1, 0.2]], J)[group].T
    return {"N": N, "J": J, "group": group + 1, "x": x, "y": random.normal(intercept + slope * x, 1)}


def item_response(random: Generator, items: int = 20, people: int = 150) -> Data:
    person, item = np.indices((people, items)).reshape(2, -1)
    lead = random.normal(size=people)[person] - random.normal(size=items)[item]
    correct = random.binomial(1, expit(random.lognormal(0, 0.3, items)[item] * lead))
    sizes = {"N": len(item), "n_items": items, "n_people": people}
    return sizes | {"item": item + 1, "person": person + 1, "correct": correct}


def mixture(random: Generator, N: int = 1000) -> Data:
    component = random.choice(3, N, p=[0.3, 0.45, 0.25])
    return {
        "N": N,
        "K": 3,
        "y": random.normal(np.take([-4, 0, 4], component), np.take([1, 0.8, 1.2], component)),
    }


def hmm(random: Generator, T: int = 400) -> Data:
    states = np.cumsum(random.choice(3, T, p=[0.8, 0.15, 0.05])) % 3
    return {"T": T, "K": 3, "y": random.normal(3.0 * (states - 1), 0.8)}


def garch(random: Generator, T: int = 1000) -> Data:
    variance, shocks = 1.0, []
    for noise in random.normal(size=T):
        shocks.append(np.sqrt(variance) * noise)
        variance = 0.15 + 0.2 * shocks[-1] ** 2 + 0.65 * variance
    return {"T": T, "returns": 0.1 + np.array(shocks), "first_scale": 1.0}


def gp(random: Generator, N: int = 60) -> Data:
    x = np.sort(random.uniform(-5, 5, N))
    covariance = np.exp(-0.5 * np.subtract.outer(x, x) ** 2) + 0.09 * np.eye(N)
    return {"N": N, "x": x, "y": np.linalg.cholesky(covariance) @ random.normal(size=N)}


def ode(random: Generator, T: int = 24, dose: float = 10.0) -> Data:
    times = 0.5 * np.arange(1, T + 1)
    path = solve_ivp(
        lambda _, a: [-a[0], a[0] - 1.2 * a[1] / (3 + a[1])], (0, times[-1]), [dose, 0], t_eval=times
    )
    return {"T": T, "times": times, "dose": dose, "measured": random.lognormal(np.log(path.y[1]), 0.1)}


def write_programs(folder: Path) -> Path:
    shutil.copytree(Path(__file__).with_name("programs"), folder, dirs_exist_ok=True)
    for simulate in (linear, logistic, hierarchical, item_response, mixture, hmm, garch, gp, ode):
        data = simulate(np.random.default_rng(1))
        (folder / f"{simulate.__name__}.json").write_text(json.dumps(data, default=np.ndarray.tolist))
    return folder


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    write_programs(parser.parse_args().folder)
