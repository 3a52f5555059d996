"""A cluster of two worker processes on loopback."""

import json
import os
import signal
import socket
import warnings
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import pytest

import stanlite
from stanlite.cli import clusters
from stanlite.cli.main import main
from stanlite.inference.remote import dispatchers
from tests.support import spread
from tests.support.examples import EXAMPLES
from tests.support.interrupts import ctrl_c, eventually
from tests.support.spread import UNHURRIED

distributed = pytest.importorskip("distributed")

FILES = [str(EXAMPLES / f"regression.{kind}") for kind in ("stan", "json")]
LOOPBACK = {
    "host": "127.0.0.1",
    "dashboard_address": None,
    "scheduler_kwargs": {"dashboard": False, "dashboard_address": "127.0.0.1:0"},
}


@contextmanager
def two_workers():
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **LOOPBACK) as cluster,
        distributed.Client(cluster, set_as_default=False, timeout=120) as client,
    ):
        client.wait_for_workers(2, timeout=120)
        yield client


@pytest.fixture(scope="module")
def client():
    with two_workers() as client:
        yield client


@pytest.fixture(scope="module")
def model():
    return spread.regression()


def test_data_go_to_each_worker_once_and_each_compiles_once(client):
    model = spread.regression(7000)
    client.run(spread.start_counting)
    for seed in (1, 2):
        model.sample(seed=seed, chains=8, iter_warmup=100, iter_sampling=50, executor=client)
    model.evidence(tolerance=0.05, executor=client, **UNHURRIED)
    others = {
        f"times {n}": model.with_data({**model.data, "y": n * model.data["y"][::-1].copy()}) for n in (2, 3)
    }
    stanlite.compare({"first": model, **others}, tolerance=0.1, executor=client, **UNHURRIED)
    for seen in client.run(spread.counts).values():
        large = [digest for digest, size in seen["parts"] if 56_000 < size < 56_500]
        assert 2 <= len(large) == len(set(large)) <= 4  # `x`, and each `y` that it needed.
        assert seen["kernels"].count(True) == 1


def test_the_numbers_are_those_of_a_local_run(client, model):
    spread.assert_same_draws(model.sample(seed=1, executor=client), model.sample(seed=1))
    common, grouped = {"tolerance": 0.03, **UNHURRIED}, spread.grouped_counts()
    for one, settings in [(model, {}), (model, {"method": "smc"}), (model, {"replicates": 2}), (grouped, {})]:
        assert one.evidence(executor=client, **settings, **common) == one.evidence(**settings, **common)
    models = {"one": model, "other": spread.regression(seed=1)}
    assert stanlite.compare(models, executor=client, **common) == stanlite.compare(models, **common)


@pytest.mark.parametrize("call", ["sample", "evidence"])
def test_a_worker_that_is_killed_midway_changes_nothing(model, call):
    """On a cluster of its own, since Dask does not always replace the worker."""

    def run(**more):
        if call == "sample":
            return model.sample(seed=1, chains=8, iter_sampling=5000, thin=7, **more)
        return model.evidence("ikde", tolerance=0.01, iter_warmup=2000, **UNHURRIED, **more)

    with ThreadPoolExecutor(1) as caller, two_workers() as client:
        victim, pid = next(iter(client.run(os.getpid).items()))
        client.run(spread.stall_in_task, 2, workers=[victim])
        future = caller.submit(run, executor=client)
        assert eventually(lambda: client.run(spread.is_stalled, workers=[victim])[victim], 300, 0.2)
        os.kill(pid, signal.SIGKILL if hasattr(signal, "SIGKILL") else signal.SIGTERM)
        found = future.result(600)
        assert victim not in client.nthreads()
    if call == "sample":
        spread.assert_same_draws(found, run())
    else:
        assert found == run()


def test_an_error_on_a_worker_is_the_local_one(client):
    model, errors = stanlite.Model(code=spread.FAULTY, data={"N": 7}), []
    for executor in (None, client):
        with pytest.raises(stanlite.EvaluationError, match="too far, with N = 7") as caught:
            model.sample(seed=1, executor=executor)
        errors.append(str(caught.value))
    assert errors[0] == errors[1]


def test_ctrl_c_frees_the_workers(client):
    model = stanlite.Model(code=spread.ENDLESS)
    model.sample(inits=0, chains=2, iter_warmup=0, iter_sampling=1, step_size=0.1, executor=client)
    with ctrl_c(lambda: any(client.run(spread.tasks_running).values())), pytest.raises(KeyboardInterrupt):
        model.sample(inits={"x": 4.0}, executor=client)
    assert eventually(lambda: not any(client.run(spread.tasks_running).values()))


def test_the_command_line_takes_an_address(client, capsys):
    records = []
    for more in ([], ["--scheduler", client.scheduler.address]):
        words = ["evidence", *FILES, "--tolerance", "0.05", "--max-seconds", "1e6"]
        assert main([*words, "--replicates", "2", "--json", *more]) == 0
        records.append(json.loads(capsys.readouterr().out))
    assert records[0] == records[1]
    assert len(records[0]["replicates"]) == 2


def test_a_client_that_is_slow_to_close_does_not_cost_the_result(client, capsys, monkeypatch):
    close = distributed.Client.close

    def late(self, timeout):
        close(self)
        raise TimeoutError

    with monkeypatch.context() as patch:
        patch.setattr(distributed.Client, "close", late)
        patch.setattr(distributed.Client, "__del__", lambda self: None)
        assert (
            main(["sample", *FILES, "--chains", "1", "--json", "--scheduler", client.scheduler.address]) == 0
        )
    assert json.loads(capsys.readouterr().out)["chains"] == 1


def test_a_scheduler_that_does_not_answer_is_named(capsys, monkeypatch):
    monkeypatch.setattr(clusters, "_CONNECT_SECONDS", 0.3)
    with socket.socket() as silent:
        silent.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{silent.getsockname()[1]}"
        assert main(["sample", *FILES, "--scheduler", address]) == 1
    assert f"no Dask scheduler answers at {address}" in capsys.readouterr().err
    assert main(["sample", *FILES, "--scheduler", ""]) == 2
    assert "an address with a port" in capsys.readouterr().err


def test_an_empty_cluster_is_remarked_on_and_a_closed_one_is_an_error(model, monkeypatch):
    monkeypatch.setattr(dispatchers, "_PATIENCE", 0.1)
    with distributed.LocalCluster(n_workers=0, **LOOPBACK) as cluster:
        client = distributed.Client(cluster, set_as_default=False)
        remarks = []

        def close(message, category, *_):
            if category is stanlite.StanliteWarning:
                remarks.append(str(message))
                client.close()

        with warnings.catch_warnings(), pytest.raises(stanlite.InferenceError, match="the executor failed"):
            warnings.simplefilter("always")
            warnings.showwarning = close
            model.sample(executor=client)
        assert remarks == ["the Dask cluster has no workers: waiting for one"]
        with pytest.raises(stanlite.InferenceError, match="the executor failed"):
            model.evidence(executor=client)
