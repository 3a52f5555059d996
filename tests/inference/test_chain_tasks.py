"""What Ctrl-C leaves of a run."""

import json
import signal
import subprocess
import sys
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pytest
from cmdstanpy import from_csv

import stanlite
from stanlite.cli.main import main
from stanlite.inference.nuts import chain_tasks
from stanlite.progress import Activity
from tests.support import spread
from tests.support.interrupts import ctrl_c

FIXED = {"seed": 1, "iter_warmup": 0, "adapt_engaged": False, "step_size": 0.5, "inits": 0}
# Each draw takes a while, so a run that would take hours holds little.
SLOW = (
    "parameters { real x; } model { real z = 0; for (i in 1:3000) z = sin(z + x); x ~ normal(z / 100, 1); }"
)


@pytest.fixture
def said(monkeypatch):
    lines = []
    monkeypatch.setattr(Activity, "say", lambda _, line: lines.append(line))
    return lines


def test_a_chain_that_hangs_keeps_every_draw_before_that():
    model = stanlite.Model(code=spread.ENDLESS)
    model.sample(chains=1, iter_sampling=1, **FIXED)
    with ctrl_c(0.5), pytest.warns(stanlite.StanliteWarning, match="interrupted"):
        fit = model.sample(chains=1, iter_sampling=10**6, **FIXED)
    assert fit.interrupted and any("interrupted" in warning for warning in fit.warnings)
    whole = model.sample(chains=1, iter_sampling=fit.num_draws_sampling, **FIXED)
    assert not whole.interrupted
    spread.assert_same_draws(fit, whole)
    with ctrl_c(0.5), pytest.warns(stanlite.StanliteWarning, match="interrupted"):  # The very next one hangs.
        model.sample(chains=1, iter_sampling=fit.num_draws_sampling + 1, **FIXED)


@pytest.mark.filterwarnings("ignore::stanlite.StanliteWarning", "ignore:.*fork.*:DeprecationWarning")
def test_draws_from_other_processes_are_kept(monkeypatch):
    model, stretches = stanlite.Model(code=SLOW), []
    with ProcessPoolExecutor(1) as executor:
        submit = executor.submit
        monkeypatch.setattr(executor, "submit", lambda *call: (stretches.append(1), submit(*call))[1])
        with ctrl_c(lambda: len(stretches) > 2):
            fit = model.sample(chains=1, iter_sampling=10**6, thin=3, executor=executor, **FIXED)
    assert fit.interrupted
    spread.assert_same_draws(
        fit, model.sample(chains=1, iter_sampling=3 * fit.num_draws_sampling, thin=3, **FIXED)
    )


@pytest.mark.parametrize(
    ("lengths", "kept"),
    [([1000, 1000, 300, 0], 1000), ([1000, 1000, 900, 800], 800), ([0, 5], 5), ([0, 0], 0)],
)
def test_the_common_length_keeps_most_draws(lengths, kept):
    assert chain_tasks._best_length(lengths) == kept


def test_evidence_stops():
    model = stanlite.Model(code=spread.ENDLESS)
    model.log_density([0.0]), model.sample(chains=1, iter_sampling=1, **FIXED)
    model.evidence(max_seconds=0.1)  # Compiles.
    with ctrl_c(0.5):
        result = model.evidence()
    assert result.verdict == "doubtful" and "interrupted" in result.warnings[-2] + result.warnings[-1]


@pytest.mark.skipif(sys.platform == "win32", reason="sends SIGINT")
def test_the_command_writes_the_finished_draws(tmp_path):
    (tmp_path / "m.stan").write_text(SLOW + " generated quantities { real twice = 2 * x; }")
    start = "import signal, sys; signal.signal(signal.SIGINT, signal.default_int_handler)"
    words = ["sample", tmp_path / "m.stan", "--output", tmp_path / "out", "--show-progress", "--json"]
    words += ["--chains", "2", "--parallel-chains", "2", "--iter-warmup", "50", "--iter-sampling", "1000000"]
    command = [sys.executable, "-c", f"{start}; from stanlite.cli.main import main; sys.exit(main())", *words]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as process:
        try:
            assert all("warm-up done" in process.stderr.readline() for _ in range(2))
            with pytest.raises(subprocess.TimeoutExpired):
                process.wait(0.5)
            process.send_signal(signal.SIGINT)
            output, errors = process.communicate(timeout=120)
        finally:
            process.kill()
    assert process.returncode == 130 and "sampling was interrupted" in errors and "Traceback" not in errors
    record = json.loads(output)
    read = from_csv(record["csv_files"])
    assert read.draws().shape[:2] == (record["num_draws_sampling"], record["chains"])
    np.testing.assert_allclose(read.stan_variable("twice"), 2 * read.stan_variable("x"))


def test_endless_generated_quantities_do_not_cost_the_draws(tmp_path, said, capsys):
    code = "parameters { real x; } model { x ~ normal(0, 1); } generated quantities { real z; while (1) z = sin(x); }"
    (tmp_path / "m.stan").write_text(code)
    looks = iter(range(10**9))
    with ctrl_c(lambda: "chain 1: sampling done" in said and next(looks) > 50):
        assert (
            main(["sample", str(tmp_path / "m.stan"), "--chains", "1", "--output", str(tmp_path / "out")])
            == 130
        )
    assert "left out" in capsys.readouterr().err
    assert from_csv(str(tmp_path / "out")).stan_variable("x").shape == (1000,)
