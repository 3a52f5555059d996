"""The parts of the benchmark that need no peer."""

import json
import zipfile

import stanlite
from benchmarks.peers.cases import find_cases
from benchmarks.peers.results import Result, summary
from benchmarks.simulate import write_programs


def test_each_of_our_programs_takes_its_simulated_data(tmp_path):
    dims = {
        case.name: stanlite.Model(case.program, case.data).dim
        for case in find_cases(write_programs(tmp_path))
    }
    assert (len(dims), dims["linear"], dims["hmm"]) == (9, 1 + 8 + 1, 3 * 2 + 3 + 1)


def test_a_folder_laid_out_as_posteriordb_has_its_data_unzipped(tmp_path):
    for folder in ("posteriors", "data/data"):
        (tmp_path / folder).mkdir(parents=True)
    for data in ("coins", "absent"):
        (tmp_path / f"posteriors/{data}-fair.json").write_text(
            json.dumps({"model_name": "fair", "data_name": data})
        )
    with zipfile.ZipFile(tmp_path / "data/data/coins.json.zip", "w") as archive:
        archive.writestr("coins.json", '{"N": 2}')
    (case,) = find_cases(tmp_path)
    assert (case.name, case.program.name) == ("coins-fair", "fair.stan")
    assert case.data_file(tmp_path).read_text() == '{"N": 2}'


def test_a_packages_included_files_are_no_cases(tmp_path):
    (tmp_path / "parts").mkdir()
    (tmp_path / "fit.stan").write_text("#include /parts/head.stan\nmodel {\n#include /parts/prior.stan\n}")
    (tmp_path / "parts/head.stan").write_text("parameters { real x; }")
    (tmp_path / "parts/prior.stan").write_text("x ~ normal(0, 1);")
    (tmp_path / "parts/unused.stan").write_text("real y;")
    (case,) = find_cases(tmp_path)
    assert (case.name, stanlite.Model(case.program).dim) == ("fit", 1)


def test_the_summary_shows_losses_and_what_was_left_out():
    def result(name, cmdstan, **more):
        return Result(
            name,
            10.0,
            seconds={
                "gradient": {"stanlite": [1.0], "cmdstan": [cmdstan], "stanli_fast": [cmdstan / 2]},
                "new": {"stanlite": [2.0]},
            },
            **more,
        )

    results = [
        result("short", 100.0, sufficient_statistics=True, compile_kept=True),
        result("fast", 9.0),
        result("slow", 0.5),
        Result("wrong", failures={"stanlite": "differs"}),
    ]
    text = "\n".join(summary(results, "posteriordb"))
    assert "| gradient against CmdStan, median | 3 of 4 | 9× " in text
    assert "no sufficient statistics, median | 2 of 3 | 4.75× " in text
    assert "| 0.5× (slow) |  |  |" in text
    assert "fast mode, worst | 3 of 4 | 0.25× (slow) | ≥ 1.5× | NO |" in text
    assert "compile, worst | 3 of 4 | 0.2× (short) | ≤ 0.1× | NO |" in "".join(summary(results, "packages"))
    assert "| ≥ 8× | yes |" in "".join(summary(results, "own"))
    assert "kept from an earlier run" in text
    assert "left out: wrong: stanlite: differs" in text
