"""Draws as the CSV files that CmdStan writes."""

import itertools
import json
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from stanlite.errors import UsageError
from stanlite.inference.chain import STATISTIC_NAMES
from stanlite.inference.runs import ChainRun, Settings
from stanlite.protocols import FloatArray

_HEADER = """\
stan_version_major = 2
stan_version_minor = 39
stan_version_patch = 0
model = stanlite_model
method = sample
  sample
    num_samples = {s.iter_sampling}
    num_warmup = {s.iter_warmup}
    save_warmup = false
    thin = {s.thin}
    adapt
      engaged = {engaged}
      gamma = 0.05
      delta = {s.adapt_delta}
      kappa = 0.75
      t0 = 10
      init_buffer = {s.windows.first}
      term_buffer = {s.windows.last}
      window = {s.windows.metric}
    algorithm = {algorithm}
    num_chains = 1
id = {chain}
random
  seed = {s.seed}
output
  sig_figs = 17"""

_NUTS = """\
hmc
      hmc
        engine = nuts
          nuts
            max_depth = {s.max_treedepth}
        metric = {s.metric}
        stepsize_jitter = 0"""

_TIMES = """\

 Elapsed Time: {0:.3f} seconds (Warm-up)
               {1:.3f} seconds (Sampling)
               {2:.3f} seconds (Total)
"""


def prepare_directory(directory: Path) -> None:
    directory.mkdir(parents=True, exist_ok=True)
    # Chains left from an earlier, larger run would be read as part of this one.
    if existing := sorted(directory.glob("stanlite_model-*.csv")):
        raise UsageError(f"{existing[0]} already exists", hint="choose another directory, or delete it")


def write_chains(
    directory: Path, settings: Settings, runs: Sequence[ChainRun], columns: Mapping[str, FloatArray]
) -> list[Path]:
    """Write `stanlite_model-1.csv` and so on. The columns hold one chain after another."""
    paths = [directory / f"stanlite_model-{chain}.csv" for chain in range(1, len(runs) + 1)]
    statistics = STATISTIC_NAMES[:2] if settings.fixed_param else STATISTIC_NAMES
    try:
        prepare_directory(directory)
        for chain, (path, run) in enumerate(zip(paths, runs, strict=True)):
            rows = slice(chain * len(run.draws), (chain + 1) * len(run.draws))
            table = [_numbers(run.draws.statistic(name), name) for name in statistics]
            table += [column[rows].tolist() for column in columns.values()]
            lines = itertools.chain(
                _comments(_configuration(settings, chain + 1)),
                [",".join([*statistics, *columns])],
                [] if settings.fixed_param else _comments(_adaptation(settings, run)),
                (",".join(map(repr, row)) for row in zip(*table, strict=True)),
                _comments(
                    _TIMES.format(
                        run.warmup_seconds, run.sampling_seconds, run.warmup_seconds + run.sampling_seconds
                    )
                ),
            )
            with path.open("w", encoding="utf-8", newline="\n") as file:
                file.writelines(f"{line}\n" for line in lines)
            for kind, content in _companions(settings, run, chain + 1, path).items():
                path.with_name(f"{path.stem}_{kind}.json").write_text(json.dumps(content), encoding="utf-8")
    except OSError as error:
        raise UsageError(f"cannot write draws to {directory}: {error.strerror}") from None
    return paths


def _numbers(column: FloatArray, name: str) -> list[float]:
    counts = name in ("treedepth__", "n_leapfrog__", "divergent__")
    return list((column.astype(int) if counts else column).tolist())


def _comments(text: str) -> list[str]:
    return [f"# {line}" for line in text.split("\n")]


def _configuration(settings: Settings, chain: int) -> str:
    algorithm = "fixed_param" if settings.fixed_param else _NUTS.format(s=settings)
    engaged = str(settings.adapt_engaged).lower()
    return _HEADER.format(s=settings, engaged=engaged, algorithm=algorithm, chain=chain)


def _adaptation(settings: Settings, run: ChainRun) -> str:
    lines = ["Adaptation terminated", f"Step size = {run.step_size!r}"]
    if settings.metric == "unit_e":
        return "\n".join([*lines, "No free parameters for unit metric"])
    kind = "Elements" if settings.metric == "dense_e" else "Diagonal elements"
    rows = [", ".join(map(repr, row)) for row in np.atleast_2d(run.inverse_metric).tolist()]
    return "\n".join([*lines, f"{kind} of inverse mass matrix:", *rows])


def _companions(settings: Settings, run: ChainRun, chain: int, path: Path) -> dict[str, object]:
    """The JSON files from which CmdStanPy 2 reads what its first version read from the comments."""
    nuts = {
        "engine": {"value": "nuts", "nuts": {"max_depth": settings.max_treedepth}},
        "metric": {"value": settings.metric},
    }
    method = {
        "num_samples": settings.iter_sampling,
        "num_warmup": settings.iter_warmup,
        "save_warmup": False,
        "thin": settings.thin,
        "adapt": {"engaged": settings.adapt_engaged, "delta": settings.adapt_delta},
        "algorithm": {"value": "fixed_param"} if settings.fixed_param else {"value": "hmc", "hmc": nuts},
        "num_chains": 1,
    }
    config = {
        "stan_major_version": "2",
        "stan_minor_version": "39",
        "stan_patch_version": "0",
        "model_name": "stanlite_model",
        "method": {"value": "sample", "sample": method},
        "id": chain,
        "random": {"seed": settings.seed},
        "output": {"file": path.name, "sig_figs": 17},
    }
    if settings.fixed_param:
        return {"config": config}
    inverse_metric = run.inverse_metric.tolist()
    metric = {"stepsize": run.step_size, "metric_type": settings.metric, "inv_metric": inverse_metric}
    return {"config": config, "metric": metric}
