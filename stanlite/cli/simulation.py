"""`stanlite simulate`, `predict` and `calibrate`."""

from argparse import ArgumentParser, Namespace
from dataclasses import replace
from pathlib import Path
from typing import Any

from stanlite.cli.clusters import SCHEDULER
from stanlite.cli.command import (
    CHAIN_OPTIONS,
    PROGRESS,
    SEED,
    Command,
    Option,
    Output,
    add_data,
    add_model,
    add_model_options,
    add_vars,
    data_files,
    data_sources,
    load_model,
    model_of,
    refuse_data_as_programs,
    refuse_unused_settings,
    summarised,
)
from stanlite.errors import UsageError

_RUN = (SEED, PROGRESS, SCHEDULER)


def of_simulation(found: Any, vars: list[str] | None = None, file: Path | None = None) -> Output:
    from stanlite.results.summary_tables import summary_table

    rows = found.summary(vars=vars).to_dict("index")
    table = found._table() if vars is None else summary_table(rows, [found._caption])
    table = replace(table, captions=[*table.captions, *[f"wrote {file}"] * bool(file)], warnings=())
    record = {name: getattr(found, name) for name in ("source", "draws", "seed")}
    record |= {name: list(getattr(found, name)) for name in ("outcomes", "warnings", "notes")}
    return Output(
        table.text(),
        {"summary": rows, **record, "csv_file": file and str(file)},
        found.warnings,
        result=found,
    )


def of_calibration(found: Any) -> Output:
    table = replace(found._table(), warnings=())
    table = replace(table, below=table.below and replace(table.below, warnings=()))
    return Output(table.text(), found.to_dict(), found.warnings, not found.passed, found)


def _add_output(parser: ArgumentParser, name: str) -> None:
    parser.add_argument("--output", metavar="DIR", help=f"write {name} there, with a row for each draw")
    add_vars(parser)


def _written(found: Any, arguments: Namespace, file: Path | None) -> Output:
    from stanlite.results.simulation_csv import write_draws

    if file is not None:
        write_draws(file, found)
    return of_simulation(found, summarised(arguments), file)


def _add_simulate(parser: ArgumentParser) -> None:
    add_model(parser)
    _add_output(parser, "simulation.csv")


def _simulate(arguments: Namespace, options: dict[str, Any]) -> Output:
    from stanlite.results.simulation_csv import prepared_file

    model = load_model(arguments)
    file = prepared_file(arguments.output, "simulation.csv")
    return _written(model.simulate(**options), arguments, file)


def _add_predict(parser: ArgumentParser) -> None:
    parser.add_argument("fit", metavar="FIT", help="as `stanlite sample --save` wrote it")
    parser.add_argument("data_file", nargs="?", metavar="DATA", help="as --data")
    add_data(parser, "new data: only what changes, and the outcomes may be left out")
    _add_output(parser, "prediction.csv")


def _predict(arguments: Namespace, options: dict[str, Any]) -> Output:
    from stanlite.results.fit import Fit
    from stanlite.results.simulation_csv import prepared_file
    from stanlite.saved import load

    if not isinstance(fit := load(arguments.fit), Fit):
        raise UsageError(
            f"{arguments.fit} is not a saved fit", hint="`stanlite sample --save FILE` writes one"
        )
    refuse_unused_settings(arguments, fit.model.data)
    file = prepared_file(arguments.output, "prediction.csv")
    return _written(fit.predict(data_sources(arguments) or None, **options), arguments, file)


def _add_calibrate(parser: ArgumentParser) -> None:
    parser.add_argument(
        "models", nargs="+", metavar="MODEL.stan", help="one for its posterior, more for Bayes factors"
    )
    parser.set_defaults(data_file=None)
    add_data(parser)
    parser.add_argument(
        "--simulator", action="append", metavar="MODEL.stan", help="simulate from this; once for each model"
    )
    add_model_options(parser)


def _calibrate(arguments: Namespace, options: dict[str, Any]) -> Output:
    from stanlite.calibrating import calibrate

    programs, files = arguments.models, data_files(arguments)
    refuse_data_as_programs(programs)
    if len(arguments.simulator or programs) != len(programs):
        raise UsageError(f"give `--simulator` once for each of the {len(programs)} programs")
    if len(set(programs)) < len(programs):
        raise UsageError("a program is given twice")
    stems = [Path(program).stem for program in programs]
    names = stems if len(set(stems)) == len(stems) else programs
    models, simulators = (
        {name: model_of(path, files, arguments) for name, path in zip(names, paths, strict=False)}
        for paths in (programs, arguments.simulator or ())
    )
    refuse_unused_settings(
        arguments, {name for each in (*models.values(), *simulators.values()) for name in each.data}
    )
    if len(models) == 1:
        return of_calibration(calibrate(models[names[0]], simulator=simulators.get(names[0]), **options))
    return of_calibration(calibrate(models, simulator=simulators, **options))


SIMULATE = Command(
    "simulate",
    "parameters from the prior, and observed data given them",
    _add_simulate,
    _simulate,
    (Option("draws", int, "how many (default: 1000)"), *_RUN),
    file_flags=("save", "report"),
)
PREDICT = Command(
    "predict",
    "the observed variables again, for each draw of a saved fit",
    _add_predict,
    _predict,
    _RUN,
    file_flags=("save", "report"),
)
CALIBRATE = Command(
    "calibrate",
    "check a posterior or a Bayes factor on data simulated from the prior",
    _add_calibrate,
    _calibrate,
    (
        Option("replicates", int, "how many data sets (default: 1000)"),
        Option("threshold", float, "the Bayes factor that counts as evidence (default: 10)"),
        Option("level", float, "how often a right model may fail (default: 0.01)"),
        *_RUN,
        Option("chains", int, "for one model, the chains of each fit"),
        *CHAIN_OPTIONS,
        Option("method", str, "for several models, the estimator of each evidence"),
        Option("tolerance", float, "the standard error of each log evidence (default: 0.02)"),
    ),
    file_flags=("save", "report"),
)
