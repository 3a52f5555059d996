"""The ways in which one program's results must agree with each other."""

import warnings
from unittest import mock

import numpy as np

import stanlite
from stanlite.compiler.density import ProgramDensity
from stanlite.compiler.pipeline import OPTIMISATIONS
from stanlite.compiler.program import CompiledProgram
from stanlite.protocols import Weights
from tests.support.compiling import compiled_as

_WEIGHTS = Weights(0.6, 0.3, 1.2)


def assert_close(found, expected, what, tolerance=1e-9):
    found, expected = np.hstack(found), np.hstack(expected)
    scale = max(1.0, np.abs(expected).max(initial=0))
    wrong = np.flatnonzero(~(np.abs(found - expected) <= tolerance * scale))[:6]
    assert not wrong.size, f"{what}: at {wrong}, {found[wrong]} for {expected[wrong]}"


def points_of(dim, count=2):
    return np.random.default_rng(0).uniform(-1, 1, (count, dim))


def density_with(model, optimisations):
    return ProgramDensity(CompiledProgram(model._program, optimisations), model.data, None)


def unjitted(density, point, propto=False):
    _, outcome = density.loaded(gradient=True, propto=propto, native=False).run(point)
    return outcome.terms[1:].sum(), outcome.gradient


def _flat(value):
    return np.hstack([0, *map(_flat, value)]) if isinstance(value, tuple | list) else np.ravel(value)


def _assert_differences(density, point, propto):
    value, gradient = density.at(point, _WEIGHTS, True, propto)
    assert_close([density.at(point, _WEIGHTS, False, propto)[0]], [value], "the value-only kernel")
    for direction in np.random.default_rng(1).normal(size=(2, point.size)):
        errors = []
        for step in (1e-5, 1e-7):  # The longer step could cross a branch.
            ahead, behind = (
                density.at(point + s * direction, _WEIGHTS, False, propto)[0] for s in (step, -step)
            )
            rounding = 1e-14 * abs(value) / step
            errors.append(abs((ahead - behind) / (2 * step) - gradient @ direction) - rounding)
        assert min(errors) < 1e-6 * (1 + np.linalg.norm(gradient)), f"finite differences are off by {errors}"


def check_case(case, switched_off=OPTIMISATIONS, propto=False):
    """The model, and those of `switched_off` that changed its code. A disagreement raises."""
    model = stanlite.Model(code=case.code, data=case.data)
    full, plain = model._density, density_with(model, frozenset())
    points = points_of(model.dim)
    expected = [unjitted(plain, point, propto) for point in points]

    def compare(density, what):
        for point, reference in zip(points, expected, strict=True):
            assert_close(density.at(point, Weights(), True, propto), reference, what)

    compare(full, "jitted against un-jitted")
    _assert_differences(full, points[0], propto)
    with warnings.catch_warnings(action="ignore", category=stanlite.StanliteWarning):
        compare(full.on_threads(3, propto=propto), "on threads")
    fired = set()
    for name in sorted(switched_off):
        without = density_with(model, OPTIMISATIONS - {name})
        texts = {each.executable(gradient=True, propto=propto).code.text for each in (full, without)}
        if len(texts) > 1:
            compare(without, f"without {name}")
            if name != "statistics" or full.loaded(gradient=True, propto=propto).has_summaries:
                fired.add(name)
    return model, fired


def check_derived(model):
    """Transformed parameters and generated quantities, with and without optimisations."""
    densities = model._density, density_with(model, frozenset())
    found, expected = (
        _flat(list(d.variables(points_of(model.dim), derived=True).values())) for d in densities
    )
    assert_close(found, expected, "derived quantities")


def check_calls(case, propto=False, higher=False):
    """Functions that are called give what their copies give. It tells whether there was a call."""
    results = []
    for how in ("calls", "copies"):
        with compiled_as(how):
            density = stanlite.Model(code=case.code, data=case.data)._density
            if how == "calls" and "_frame" not in density.executable(gradient=True, propto=propto).code.text:
                return False
            points = points_of(density.dim)
            found = [x for point in points for x in density.at(point, _WEIGHTS, True, propto)]
            if higher:
                found.append(density.derivatives_along(points, [points[:1]], _WEIGHTS).ravel())
                found.append(density.terms(points, _WEIGHTS).ravel())
                found.append(_flat(list(density.variables(points, derived=True).values())))
            results.append(found)
    assert_close(*results, "calls against copies")
    return True


def check_pruned(case):
    """All that the data cannot reach may be cut. It tells whether there was any."""
    densities = []
    for least in (1, np.inf):
        with mock.patch("stanlite.compiler.reach.pruning._WORTHWHILE", least):
            densities.append(stanlite.Model(code=case.code, data=case.data)._density)
        if densities[0].compiled._whole is densities[0].compiled:
            return False
    (point,) = points_of(densities[0].dim, 1)
    assert_close(*(unjitted(density, point) for density in densities), "pruned against whole")
    return True
