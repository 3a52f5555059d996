"""A cluster of two worker processes on loopback."""

import json
import os
import signal
import socket
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

import stanlite
from stanlite.cli import clusters
from stanlite.cli.main import main
from stanlite.inference.remote import couriers
from tests.support import spread
from tests.support.examples import EXAMPLES
from tests.support.interrupts import ctrl_c, eventually

distributed = pytest.importorskip("distributed")

FILES = [str(EXAMPLES / f"regression.{kind}") for kind in ("stan", "json")]
LOOPBACK = {
    "host": "127.0.0.1",
    "dashboard_address": None,
    "scheduler_kwargs": {"dashboard": False, "dashboard_address": "127.0.0.1:0"},
}


@pytest.fixture(scope="module")
def client():
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **LOOPBACK) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        yield client


@pytest.fixture(scope="module")
def model():
    return spread.regression()


def test_data_go_to_each_worker_once_and_each_compiles_once(client):
    model = spread.regression(7000)
    client.run(spread.start_counting)
    for seed in (1, 2):
        model.sample(seed=seed, chains=8, iter_warmup=100, iter_sampling=50, executor=client)
    model.evidence(tolerance=0.05, executor=client)
    for seen in client.run(spread.counts).values():
        assert sum(56_000 < size < 56_500 for size in seen["sizes"]) == 2  # `x` and `y`.
        assert sorted(seen["kernels"]) == [False, True]  # With and without the gradient.


def test_the_numbers_are_those_of_a_local_run(client, model):
    spread.assert_same_draws(model.sample(seed=1, executor=client), model.sample(seed=1))
    for settings in ({}, {"method": "smc"}, {"replicates": 2}):
        assert model.evidence(tolerance=0.02, executor=client, **settings) == model.evidence(
            tolerance=0.02, **settings
        )
    models = {"one": model, "other": spread.regression(seed=1)}
    assert stanlite.compare(models, tolerance=0.02, executor=client) == stanlite.compare(
        models, tolerance=0.02
    )


@pytest.mark.parametrize("call", ["sample", "evidence"])
def test_a_worker_that_is_killed_midway_changes_nothing(client, model, call):
    def run(**more):
        if call == "sample":
            return model.sample(seed=1, iter_warmup=30_000, iter_sampling=30_000, thin=7, **more)
        return model.evidence("ikde", tolerance=0.01, iter_warmup=10_000, **more)

    client.wait_for_workers(2)
    victim, pid = next(iter(client.run(os.getpid).items()))
    with ThreadPoolExecutor(1) as caller:
        future = caller.submit(run, executor=client)
        assert eventually(lambda: client.run(spread.tasks_running, workers=[victim])[victim])
        os.kill(pid, signal.SIGKILL if hasattr(signal, "SIGKILL") else signal.SIGTERM)
        assert not future.done()
        found = future.result()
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
    client.wait_for_workers(2)
    with ctrl_c(lambda: all(client.run(spread.tasks_running).values())), pytest.raises(KeyboardInterrupt):
        model.sample(inits={"x": 4.0}, executor=client)
    assert eventually(lambda: not any(client.run(spread.tasks_running).values()))


def test_the_command_line_takes_an_address(client, capsys):
    records = []
    for more in ([], ["--scheduler", client.scheduler.address]):
        words = ["evidence", *FILES, "--tolerance", "0.05"]
        assert main([*words, "--replicates", "2", "--json", *more]) == 0
        records.append(json.loads(capsys.readouterr().out))
    assert records[0] == records[1]
    assert len(records[0]["replicates"]) == 2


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
    monkeypatch.setattr(couriers, "_PATIENCE", 0.1)
    with distributed.LocalCluster(n_workers=0, **LOOPBACK) as cluster:
        client = distributed.Client(cluster, set_as_default=False)
        model.sample(iter_sampling=10, seed=1)
        closing = threading.Timer(1.5, client.close)
        closing.start()
        with (
            pytest.warns(stanlite.StanliteWarning, match="no workers"),
            pytest.raises(stanlite.InferenceError, match="the executor failed"),
        ):
            model.sample(executor=client)
        closing.join()
        with pytest.raises(stanlite.InferenceError, match="the executor failed"):
            model.evidence(executor=client)
