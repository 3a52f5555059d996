"""Least bulk ESS for each CPU second, warm-up included: the default sampler beside Stan's, stanli and nutpie.

    python -m benchmarks.sampling FOLDER --beside stanli nutpie     # programs with their data
    python -m benchmarks.sampling POSTERIORDB --beside stan --record runs.jsonl

`stan` is our own sampler with `reparameterise=False`. nutpie is given our compiled density, so it shows its adaptation
alone; it warms up for as long as it chooses. Where posteriordb has reference draws, means and variances are compared
with theirs. With `--record`, runs that the file already has are not made again.
"""

import argparse
import json
import statistics
import tempfile
import time
import warnings
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import stanlite
from benchmarks.peers.cases import Case, find_cases
from stanlite.numerics.columns import bracketed, scalar_columns
from stanlite.protocols import FloatArray
from stanlite.results.diagnostics import ess_bulk, variance_of_mean

ITERATIONS = 1000


class Run(NamedTuple):
    """`columns` has each constrained scalar of the parameters, as (chains, draws)."""

    seconds: float
    columns: dict[str, FloatArray]
    divergences: int


def _columns(model: stanlite.Model, points: FloatArray) -> dict[str, FloatArray]:
    values = scalar_columns(model.constrain(points.reshape(-1, model.dim)))
    return {bracketed(name): column.reshape(len(points), -1) for name, column in values.items()}


def _ours(program: Path, data: Path, seed: int, chains: int, reparameterise: str | bool = "auto") -> Run:
    """A new model, so that reading its field counts. Compiling its density does not."""
    model = stanlite.Model(program, data)
    model.sample(chains=1, iter_warmup=1, iter_sampling=1, seed=seed, show_progress=False)
    start = time.process_time()
    fit = model.sample(
        seed=seed, chains=chains, parallel_chains=1, show_progress=False, reparameterise=reparameterise
    )
    seconds = time.process_time() - start
    return Run(seconds, _columns(model, fit.unconstrained_draws), int(fit.divergences.sum()))


def _stanli(program: Path, data: Path, seed: int, chains: int) -> Run:
    import stanli

    model = stanli.Model(str(program), str(data), seed=0, fast_math=True)
    start = time.process_time()
    fit = model.sample(
        seed=seed, chains=chains, parallel_chains=1, warmup=ITERATIONS, samples=ITERATIONS, refresh=0
    )
    seconds = time.process_time() - start
    ours = stanlite.Model(program, data)
    count = len(scalar_columns(ours.constrain(np.zeros((1, ours.dim)))))
    columns = np.moveaxis(fit.draws()[:, :, :count], 2, 0)
    return Run(seconds, dict(zip(model.constrained_names, columns, strict=False)), -1)


def _nutpie(program: Path, data: Path, seed: int, chains: int) -> Run:
    from nutpie import sample
    from nutpie.compiled_pyfunc import from_pyfunc

    model = stanlite.Model(program, data)
    kernel = model._density.kernel(gradient=True)
    kernel.weights[:] = 1.0

    def density(point: FloatArray) -> tuple[float, FloatArray]:
        kernel.point[:] = point
        return (-np.inf if kernel.call() else kernel.terms.item(0)), kernel.gradient

    compiled = from_pyfunc(
        model.dim,
        lambda: density,
        lambda *_: lambda u: {"u": u.copy()},
        [np.dtype(float)],
        [(model.dim,)],
        ["u"],
    )
    start = time.process_time()
    trace = sample(
        compiled, draws=ITERATIONS, chains=chains, cores=1, seed=seed, progress_bar=False, save_warmup=False
    )
    seconds = time.process_time() - start
    return Run(
        seconds, _columns(model, trace.posterior["u"].values), int(trace.sample_stats["diverging"].sum())
    )


SAMPLERS: dict[str, Callable[[Path, Path, int, int], Run]] = {
    "auto": _ours,
    "stan": lambda *given: _ours(*given, reparameterise=False),
    "stanli": _stanli,
    "nutpie": _nutpie,
}


def least_ess(columns: dict[str, FloatArray]) -> float:
    """Constants, such as a correlation matrix's diagonal, are left out. A run that never moves counts as one draw."""
    sizes = [ess_bulk(c) for c in columns.values() if np.ptp(c) > 1e-12 * np.abs(c).max()]
    return float(np.nan_to_num(min(sizes, default=1.0), nan=1.0))


def reference_scores(case: Case, columns: dict[str, FloatArray]) -> list[float]:
    """Each mean's and each variance's difference from posteriordb's, over the Monte Carlo error of both runs."""
    path = case.program.parents[2] / "reference_posteriors" / "draws" / "draws" / f"{case.name}.json.zip"
    if not zipfile.is_zipfile(path):
        return []
    with zipfile.ZipFile(path) as archive:
        chains = json.loads(archive.read(path.stem))
    scores = []
    for name in sorted(chains[0].keys() & columns.keys()):
        ours, theirs = columns[name], np.array([chain[name] for chain in chains])
        for a, b in ((ours, theirs), ((ours - theirs.mean()) ** 2, (theirs - theirs.mean()) ** 2)):
            scores.append(float((a.mean() - b.mean()) / np.sqrt(variance_of_mean(a) + variance_of_mean(b))))
    return scores


def measure(case: Case, sampler: str, seed: int, chains: int) -> dict[str, Any]:
    record: dict[str, Any] = {"name": case.name, "sampler": sampler, "seed": seed, "chains": chains}
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        try:
            run = SAMPLERS[sampler](case.program, case.data_file(Path(folder)), seed, chains)
        except stanlite.StanliteError as error:
            return record | {"failure": error.problem}
    scores = reference_scores(case, run.columns) if sampler == "auto" else []
    return record | {
        "seconds": run.seconds,
        "ess": least_ess(run.columns),
        "divergences": run.divergences,
        "scores": scores,
    }


def report(records: list[dict[str, Any]], beside: list[str]) -> None:
    """Rates are of the seeds' summed ESS and time."""
    ratios: dict[str, dict[str, float]] = {sampler: {} for sampler in beside}
    for name in dict.fromkeys(record["name"] for record in records):
        line, rates = f"{name[:44]:44}", {}
        for sampler in ("auto", *beside):
            own = [each for each in records if (each["name"], each["sampler"]) == (name, sampler)]
            if not own or any("failure" in each for each in own):
                line += f" | {sampler} failed"
                continue
            ess, seconds, divergences = (
                statistics.mean(each[key] for each in own) for key in ("ess", "seconds", "divergences")
            )
            rates[sampler] = ess / seconds
            line += f" | {sampler} {ess:5.0f} in {seconds:6.2f} s" + f", {divergences:3.0f} divergent" * (
                divergences >= 0
            )
            if sampler != "auto" and "auto" in rates:
                ratios[sampler][name] = ratio = rates["auto"] / rates[sampler]
                line += f", x{ratio:.2f}"
        print(line)
    for sampler, own_ratios in ratios.items():
        if own_ratios:
            least = ", ".join(
                f"{name} {own_ratios[name]:.2f}"
                for name in sorted(own_ratios, key=own_ratios.__getitem__)[:3]
            )
            median = statistics.median(own_ratios.values())
            print(f"over {sampler}, on {len(own_ratios)}: median {median:.1f}; least {least}")
    if scored := [record for record in records if record.get("scores")]:
        scores = np.abs(np.concatenate([record["scores"] for record in scored]))
        worst = max(scored, key=lambda record: np.abs(record["scores"]).max())["name"]
        print(
            f"{len(scores)} means and variances of {len({record['name'] for record in scored})} posteriors: "
            f"{np.mean(scores < 2):.1%} within 2 standard errors of the reference; "
            f"the worst {scores.max():.1f}, in {worst}"
        )


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("folder", type=Path)
    parser.add_argument("--beside", nargs="*", choices=list(SAMPLERS)[1:], default=["stan"])
    parser.add_argument(
        "--only", nargs="+", default=[""], metavar="TEXT", help="the cases with this in their names"
    )
    parser.add_argument("--skip", nargs="+", default=[], metavar="TEXT", help="leave out those with this")
    parser.add_argument("--seeds", nargs="+", type=int, default=[1])
    parser.add_argument("--chains", type=int, default=4)
    parser.add_argument("--record", type=Path, help="a file of JSON lines to resume from and add to")
    arguments = parser.parse_args()
    path, records = arguments.record, []
    kept = list(map(json.loads, path.read_text().splitlines())) if path and path.exists() else []
    made = {
        (each["name"], each["sampler"], each["seed"]): each
        for each in kept
        if each["chains"] == arguments.chains
    }
    is_warm = False
    for case in find_cases(arguments.folder):
        if not any(text in case.name for text in arguments.only) or any(
            text in case.name for text in arguments.skip
        ):
            continue
        for seed in arguments.seeds:
            for sampler in ("auto", *arguments.beside):
                if (record := made.get((case.name, sampler, seed))) is None:
                    is_warm = is_warm or _warm_up_imports()
                    record = measure(case, sampler, seed, arguments.chains)
                    if path:
                        with path.open("a") as file:
                            print(json.dumps(record), file=file)
                records.append(record)
    report(records, arguments.beside)


def _warm_up_imports() -> bool:
    """What a process loads once should not count against whichever case is first."""
    code = """
        parameters { real<lower=0> s; vector[30] x; }
        model { s ~ std_normal(); x ~ normal(0, s); 1 ~ poisson_log(x); }
    """
    with warnings.catch_warnings(action="ignore"):
        stanlite.Model(code=code).sample(chains=1, seed=1, show_progress=False)
    return True


if __name__ == "__main__":
    main()
