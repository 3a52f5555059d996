"""Seeded arguments for a case: ordinary, in the tails, on boundaries, empty, and of sizes that do not fit."""

import zlib
from itertools import product
from math import inf, nan
from typing import NamedTuple

import numpy as np

from tests.support.scalar_functions import REAL_CASES

ORDINARY = (0.3, 0.8, 1.7, 4.5, -0.6, -2.4)
EDGES = (0.0, 1.0, -1.0, 2.0, -3.0, 0.5, inf, -inf, nan)
TAILS = (1e-10, -1e-10, 1 - 1e-10, 38.5, -38.5, 750.5, -750.5, 1e-200, 1e12, -1e12, 1e200)
INTS = (0, 1, 2, 3, -1, 1, 2, 4)

# Arguments that random ones would hardly ever hit: each an int, a list of ints, or a shape for reals.
_EXAMPLES = {
    "csr_matrix_times_vector": [2, 3, (3,), [1, 3, 2], [1, 3, 4], (3,)],
    "csr_to_dense_matrix": [2, 3, (3,), [1, 3, 2], [1, 3, 4]],
    "cholesky_factor_cov_constrain": [(3,), 2, 2],
    "cholesky_factor_cov_jacobian": [(3,), 2, 2],
    "hypergeometric_3F2": [(3,), (2,), ()],
    "block": [(3, 3), 2, 1, 2, 3],
    "sub_row": [(3, 3), 3, 2, 2],
    "to_matrix": [(6,), 3, 2, 0],
}


class Setting(NamedTuple):
    """Sizes and ints, which are data, and some choices of all the arguments that share them."""

    shapes: list[tuple[int, ...]]
    trials: list[list[np.ndarray]]


def _covariance(random, n):
    root = random.normal(size=(n, n + 2))
    return root @ root.T / 3


def _correlation(random, n):
    matrix = _covariance(random, n)
    return matrix / np.sqrt(np.outer(np.diag(matrix), np.diag(matrix)))


def _matrices(make):
    def draw(random, shape):
        if len(shape) < 2 or not all(shape):
            return random.uniform(0.2, 2, shape)
        return np.broadcast_to(make(random, max(shape[-2:]))[: shape[-2], : shape[-1]], shape).copy()

    return draw


def _scaled(axis, power):
    def draw(random, shape):
        x = random.uniform(0.2, 1, shape)
        return x / (x**power).sum(max(axis, -len(shape)), keepdims=True) ** (1 / power) if shape else x

    return draw


def _centred(random, shape):
    x = random.normal(size=shape)
    for axis in range(len(shape) if all(shape) else 0):
        x -= x.mean(axis, keepdims=True)
    return x


_STYLES = (
    lambda random, shape: random.normal(size=shape),
    lambda random, shape: np.sort(random.uniform(0.1, 0.9, np.prod(shape, dtype=int))).reshape(shape),
    _matrices(_covariance),
    _matrices(lambda random, n: np.linalg.cholesky(_correlation(random, n))),
    _matrices(_correlation),
    _scaled(-1, 1),
    _scaled(-2, 1),
    _scaled(-1, 2),
    _centred,
    lambda random, shape: 40 * random.normal(size=shape),
    lambda random, shape: np.full(shape, 1.0),
    lambda random, shape: np.zeros(shape),
)


def _reals(random, params, shapes, number):
    """The first choices give all arguments one style; later ones mix the styles and spoil one element."""
    values = []
    for type_, shape in zip(params, shapes, strict=True):
        style = _STYLES[number if number < len(_STYLES) else random.integers(3)]
        value = np.array(style(random, shape))
        values.append(np.array(value + 1j * style(random, shape)) if type_.is_complex else value)
    if number % 2 and len(values) == 3 and number < len(_STYLES):  # As for a value and its two bounds.
        values[1], values[2] = (values[1] - 2, values[2] + 2) if number % 4 == 3 else values[1:]
    spoilable = [v for v, type_ in zip(values, params, strict=True) if v.size and not type_.is_int]
    if number >= len(_STYLES) and spoilable:
        value = spoilable[random.integers(len(spoilable))]
        value.flat[random.integers(value.size)] = (nan, inf, -inf, 0.0, -0.5, 1e8)[number % 6]
    return values


def _scalar_trials(random, case):
    pools = [(*range(-2, 5), 11, 40) if p.is_int else (*ORDINARY, *EDGES, *TAILS) for p in case.params]
    for k, type_ in enumerate(case.params):
        if type_.is_complex:
            parts = (0.3, -1.7, 0.0, 1.0, -1.0, 38.5, 1e-10)
            pools[k] = [complex(x, y) for x, y in product(parts, parts)]
            pools[k] += [
                complex(nan, 1),
                complex(inf, 0),
                complex(1, inf),
                complex(-inf, 1),
                complex(1e200, 1e200),
            ]
    count = np.prod([len(pool) for pool in pools])
    points = (
        list(product(*pools))
        if count <= 700
        else [[p[random.integers(len(p))] for p in pools] for _ in range(500)]
    )
    if all(p.is_int for p in case.params):
        points = [points[i] for i in random.permutation(len(points))[:24]]
    elif len(pools) > 2:
        points += [[1 if p.is_int else random.uniform(0.1, 0.9) for p in case.params] for _ in range(8)]
    known = REAL_CASES[case.name].points if case.name in REAL_CASES else ()
    kinds = [int if p.is_int else complex if p.is_complex else float for p in case.params]
    points += [point for point in known if list(map(type, point)) == kinds]
    return [[np.array(x, kind) for x, kind in zip(point, kinds, strict=True)] for point in points]


def _container_trials(random, case):
    params, trials = case.params, []
    for layout in range(16):
        sides = (
            ((3, 3), (3, 3), (3, 2), (2, 3), (1, 1), (0, 0), (0, 2), (2, 0), (5, 5))[layout]
            if layout < 9
            else None
        )
        shapes = [(2, *sides)[-p.rank :] if sides else tuple(random.integers(1, 4, p.rank)) for p in params]
        shapes = [tuple(map(int, shape[: p.rank])) for p, shape in zip(params, shapes, strict=True)]
        ints = [random.choice(INTS, shape) if layout > 1 else np.full(shape, 3 - layout) for shape in shapes]
        if layout == 1 and (example := _EXAMPLES.get(case.name)):
            fitted = [x if isinstance(x, tuple) else np.shape(x) for x in example[: len(params)]]
            if [len(shape) for shape in fitted] == [p.rank for p in params]:
                shapes, ints = fitted, [np.array(x) for x in example[: len(params)]]
                ints = [np.resize(x, shape) for x, shape in zip(ints, shapes, strict=True)]
        count = 1 if all(p.is_int for p in params) else 24 if layout == 0 else 3 if layout < 9 else 1
        for number in range(count):
            reals = _reals(random, params, shapes, number)
            trials.append([n if p.is_int else x for p, n, x in zip(params, ints, reals, strict=True)])
    return trials


def settings_of(case):
    random = np.random.default_rng(zlib.crc32(str(case).encode()))
    trials = (_container_trials if any(p.rank for p in case.params) else _scalar_trials)(random, case)
    if case.takes_only_data:
        trials = [trials[i] for i in sorted(random.permutation(len(trials))[:60])]
    settings = {}
    for trial in trials:
        fixed = [
            x.tolist() if p.is_int or case.takes_only_data else x.shape
            for p, x in zip(case.params, trial, strict=True)
        ]
        shapes = [x.shape for x in trial]
        settings.setdefault(repr((shapes, fixed)), Setting(shapes, [])).trials.append(trial)
    return list(settings.values())
