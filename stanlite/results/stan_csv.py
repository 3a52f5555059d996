"""Draws as the CSV files that CmdStan writes."""

import json
import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np

from stanlite.errors import UsageError
from stanlite.output_files import Content, FileKind
from stanlite.protocols import FloatArray
from stanlite.results.chains import STATISTIC_NAMES, ChainRun, Settings

# `save_warmup` is a number, since CmdStanPy 1.2 takes the word `false` for true.
_HEADER = """\
stan_version_major = 2
stan_version_minor = 39
stan_version_patch = 0
model = stanlite_model
method = sample
  sample
    num_samples = {s.iter_sampling}
    num_warmup = {s.iter_warmup}
    save_warmup = 0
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


def _is_companion(path: Path) -> bool:
    with suppress(ValueError, RecursionError):
        match json.loads(path.read_bytes()):
            case {"model_name": "stanlite_model"} | {"stepsize": _, "metric_type": _, "inv_metric": _}:
                return True
    return False


# The JSON files that outlast deleted chains may be replaced. Chains never are.
_RUN_FILE = FileKind("the configuration or metric of an earlier run", _is_companion)


def prepare_directory(place: Path) -> Path:
    directory = Path(os.path.expanduser(place))
    try:
        directory.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise UsageError(f"cannot write draws to {directory}: {error.strerror}") from None
    # Chains left from an earlier, larger run would be read as part of this one.
    if existing := sorted(directory.glob("stanlite_model-*.csv")):
        raise UsageError(f"{existing[0]} already exists", hint="choose another directory, or delete it")
    _RUN_FILE.check(directory / "stanlite_model-1.csv")
    for kind in ("config", "metric"):
        for path in directory.glob(f"stanlite_model-*_{kind}.json"):
            _RUN_FILE.check(path)
    return directory


def write_chains(
    directory: Path, settings: Settings, runs: Sequence[ChainRun], columns: Mapping[str, FloatArray]
) -> list[Path]:
    """Write `stanlite_model-1.csv` and so on, all or none. The columns hold one chain after another."""
    directory = prepare_directory(directory)
    companions: dict[Path, Content] = {}
    tables: dict[Path, Content] = {}
    for chain, run in enumerate(runs, 1):
        path = directory / f"stanlite_model-{chain}.csv"
        tables[path] = (f"{line}\n" for line in _lines(settings, run, chain, columns))
        for kind, content in _companions(settings, run, chain, path).items():
            companions[path.with_name(f"{path.stem}_{kind}.json")] = json.dumps(content)
    _RUN_FILE.write_all(companions | tables)
    return list(tables)


def _lines(settings: Settings, run: ChainRun, chain: int, columns: Mapping[str, FloatArray]) -> Iterator[str]:
    yield from _comments(_configuration(settings, chain))
    yield ",".join([*statistic_names(settings), *columns])
    if not settings.fixed_param:
        yield from _comments(_adaptation(settings, run))
    rows = slice((chain - 1) * len(run.draws), chain * len(run.draws))
    table = [
        *map(run.draws.statistic, statistic_names(settings)),
        *(column[rows] for column in columns.values()),
    ]
    for row in np.array(table, float).T:
        yield ",".join([repr(number).removesuffix(".0") for number in row.tolist()])
    seconds = run.warmup_seconds, run.sampling_seconds
    yield from _comments(_TIMES.format(*seconds, sum(seconds)))


def statistic_names(settings: Settings) -> tuple[str, ...]:
    return STATISTIC_NAMES[:2] if settings.fixed_param else STATISTIC_NAMES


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
