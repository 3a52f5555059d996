"""Checks generated second and third derivatives against differences of the order below.

    python -m tests.sweeps.higher_derivatives functions|distributions|posteriordb|programs [--only REGEX]

The first two take every built-in at ordinary arguments, and need the list of stanc's signatures. The third takes one
posterior of each program under `POSTERIORDB_DIR`, and the last takes random programs.
A point counts only if differences at two steps agree.
"""

import argparse
import json
import os
import re
import sys
import time
import warnings
import zipfile
from collections import Counter
from pathlib import Path

import numpy as np

import stanlite
from stanlite.errors import EvaluationError
from stanlite.library import guards, table
from stanlite.library.data_only import data_only_positions
from stanlite.protocols import POSTERIOR
from tests.support.curvature import relative_errors
from tests.support.random_programs.generator import random_case
from tests.sweeps.distributions.examples import EXAMPLES
from tests.sweeps.functions import cases, engines, trials

TOLERANCE = 1e-5
_MOST_POINTS = 40


def _is_degenerate(name, arguments):
    """Whether it is a decomposition, at a matrix where the manual promises no second derivatives."""
    if not re.match("eigen|qr|svd|singular|complex_schur", name) or not (matrix := arguments[0]).size:
        return False
    if not np.isfinite(matrix).all():
        return True
    gaps = -np.diff(np.linalg.svd(matrix, compute_uv=False), append=0)
    is_special = np.array_equal(matrix, matrix.T) or not matrix.all()
    return gaps.min() < 1e-6 or (is_special and bool(re.fullmatch("eigen[a-z]*|complex_schur.*", name)))


def function_models(wanted):
    for name in filter(wanted, cases.names()):
        for case in cases.cases_of(name):
            if case.takes_only_data or case.signature.result.is_int or all(p.is_int for p in case.params):
                continue
            model = None
            for setting in trials.settings_of(case)[:5]:
                points = np.array(
                    [
                        engines._point(case, trial)
                        for trial in setting.trials
                        if not _is_degenerate(name, trial)
                    ]
                )
                if not len(points):
                    continue
                points = points[((abs(points) < 10) & ((abs(points) > 1e-3) | (points == 0))).all(axis=1)]
                try:
                    data = engines._data(case, setting)
                    model = (
                        model.with_data(data)
                        if model
                        else stanlite.Model(code=cases.own_program(case), data=data)
                    )
                except EvaluationError:
                    continue
                yield str(case), model, points[:: len(points) // _MOST_POINTS + 1]


def _density_model(name, signature, values):
    """Each real argument is a parameter. A matrix or a simplex moves only in ways that keep it valid."""
    data, parameters, start = [], [], {}
    for k, (type_, value) in enumerate(zip(signature.params, values, strict=True)):
        value = np.array(value, int if type_.is_int else float)
        start[f"a{k}"] = value = value[(0,) * (value.ndim - type_.rank)]
        text = guards.declaration(f"a{k}", type_, list(map(str, value.shape)))
        if type_.kind == "matrix" and value.shape[0] == value.shape[1]:
            is_lower, is_symmetric = (value == np.tril(value)).all(), (value == value.T).all()
            if is_lower or is_symmetric:
                is_unit = np.allclose((value**2).sum(1) if is_lower else value.diagonal(), 1)
                kind = "corr" if is_unit else "cov"
                text = f"{f'cholesky_factor_{kind}' if is_lower else f'{kind}_matrix'}[{len(value)}] a{k};"
        elif type_.kind == "vector" and np.allclose(value.sum(-1), 1):
            text = text.replace("vector", "simplex")
        is_fixed = type_.is_int or k in data_only_positions(name, len(values))
        (data if is_fixed else parameters).append((f"a{k}", text))
    first, *rest = start
    bar = ", " if name.endswith("unnorm") else " | " * bool(rest)
    code = f"""data {{ {" ".join(text for _, text in data)} }}
        parameters {{ real spare; {" ".join(text for _, text in parameters)} }}
        model {{ target += {name}({first}{bar}{", ".join(rest)}); }}"""
    model = stanlite.Model(code=code, data={key: start[key] for key, _ in data})
    point = model.unconstrain({"spare": 0.0} | {key: start[key] for key, _ in parameters})
    factors = 3 ** np.random.default_rng(1).uniform(-1, 1, (12, model.dim))
    # Formulas change their branch at zeros, ties and whole numbers.
    special = [point * 0, point * 0 + 1, point * 0 + 0.5, point.round(), point * (1 - np.eye(model.dim)[:9])]
    return model, np.vstack([point, point * factors, point * factors**0.1, *special])


def distribution_models(wanted):
    univariate = table.univariate_distributions()
    for family in sorted({*univariate, *EXAMPLES}):
        values = EXAMPLES.get(family) or univariate[family].example
        for suffix in ("lpdf", "lpmf", "cdf", "lcdf", "lccdf", "lcdf_unnorm", "lccdf_unnorm"):
            if not wanted(name := f"{family}_{suffix}"):
                continue
            fitting = {}
            for signature in sorted(table.overloads(name), key=str):
                pairs = list(zip(signature.params, values, strict=False))
                if len(pairs) == len(signature.params) and all(
                    p.rank <= np.ndim(x)
                    and "row" not in p.kind
                    and (not p.is_int or np.array(x).dtype == int)
                    for p, x in pairs
                ):
                    ranks = sum(p.rank for p in signature.params)
                    fitting.setdefault((len(pairs), ranks), signature)
            for count in {count for count, _ in fitting}:
                keys = sorted(key for key in fitting if key[0] == count)
                for key in {keys[0], keys[-1]}:
                    yield f"{name} {key}", *_density_model(name, fitting[key], values[:count])


def posteriordb_models(wanted):
    root, seen = Path(os.environ["POSTERIORDB_DIR"]) / "posterior_database", set()
    for path in sorted((root / "posteriors").glob("*.json")):
        posterior = json.loads(path.read_text())
        program, data = posterior["model_name"], root / "data" / "data" / f"{posterior['data_name']}.json.zip"
        if wanted(path.stem) and program not in seen and data.exists() and data.stat().st_size < 300_000:
            seen.add(program)
            with zipfile.ZipFile(data) as archive:
                values = json.loads(archive.read(archive.namelist()[0]))
            model = stanlite.Model(root / "models" / "stan" / f"{program}.stan", values)
            yield path.stem, model, np.random.default_rng(1).uniform(-0.5, 0.5, (2, model.dim))


def random_models(wanted):
    for seed in range(60):
        if wanted(label := f"seed {seed}"):
            case = random_case(seed)
            model = stanlite.Model(code=case.code, data=case.data)
            yield label, model, np.random.default_rng(seed).uniform(-1, 1, (3, model.dim))


def pattern_error(model, point):
    """Of the Hessian that is read through the graph's pattern, against one product."""
    vector = np.random.default_rng(1).normal(size=model.dim)
    product = model.log_density_hessian_vector_product(point, vector)[1]
    return abs(model.log_density_hessian(point)[2] @ vector - product).max() / abs(product).max()


def main():
    sources = {
        "functions": function_models,
        "distributions": distribution_models,
        "posteriordb": posteriordb_models,
        "programs": random_models,
    }
    parser = argparse.ArgumentParser()
    parser.add_argument("source", choices=sources)
    parser.add_argument("--only", default="")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    counts, faults = Counter(), Counter()
    for label, model, points in sources[options.source](re.compile(options.only).search):
        began = time.process_time()
        counts[label] += 0
        try:
            points = points[np.isfinite(model._density.terms(points, POSTERIOR)[:, 0])]
        except EvaluationError:
            continue
        errors = relative_errors(model._density, points)
        counts[label] += (errors >= 0).all(axis=1).sum()
        if model._density._has_solver:  # Its third derivatives are second differences of a solver's error.
            errors[:, 1] = -1
        if options.source in ("posteriordb", "programs") and len(points):
            if model.dim <= 4000 and model._density.colouring:
                errors[0, 0] = max(errors[0, 0], pattern_error(model, points[0]))
                label += f" ({model._density.colouring.count} colours for {model.dim})"
            print(f"{label}: {errors.max():.0e} in {time.process_time() - began:.1f} s", flush=True)
        for row in np.flatnonzero(~(errors < TOLERANCE).all(axis=1)):
            faults[label] += 1
            if faults[label] <= 2:
                print(
                    f"FAULT {label}: errors {errors[row]} at {points[row][:9].round(3).tolist()}", flush=True
                )
    print(f"no smooth point: {', '.join(label for label, count in counts.items() if not count)}")
    print(f"{counts.total()} points of {len(counts)} programs; {faults.total()} faults in {len(faults)}")
    return int(bool(faults))


if __name__ == "__main__":
    sys.exit(main())
