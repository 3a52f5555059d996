"""Gibbs, variational and latent fits, saved now and by the first release."""

import json
import zipfile
from pathlib import Path

import numpy as np
import pytest

import stanlite
from stanlite.cli.main import main
from stanlite.results.storage.files import KINDS
from tests.support import results

VERSION_1 = Path(__file__).parents[2] / "storage" / "version_1"


@pytest.mark.parametrize("kind", results.SPECIAL)
def test_each_comes_back_whole(kind, tmp_path):
    fit = results.special(kind)
    fit.save(tmp_path / "a")
    loaded = stanlite.load(tmp_path / "a")
    assert type(loaded) is type(fit) and str(loaded) == str(fit) and loaded.provenance == fit.provenance
    assert (
        loaded.provenance.seed == (None if kind == "mixed_variational" else 3) and loaded.provenance.data_hash
    )
    np.testing.assert_allclose(loaded.summary(), fit.summary(), rtol=1e-12)
    if kind == "latent":
        np.testing.assert_allclose(loaded.predictor.summary(), fit.predictor.summary(), rtol=1e-9)
        assert loaded.mode == fit.mode
    elif kind == "mixed_variational":
        assert loaded.sample(50, seed=1).waic() == fit.sample(50, seed=1).waic()
    else:
        np.testing.assert_allclose(loaded.log_likelihood(), fit.log_likelihood(), rtol=1e-12)


@pytest.mark.parametrize("kind", ["linear_gibbs", "probit_gibbs", "mixed_gibbs", "latent"])
def test_files_of_version_1_have_their_evidence(kind):
    fit = stanlite.load(VERSION_1 / f"{kind}.stanlite")
    found = stanlite.compare({"a": fit, "b": fit.evidence})["a"]
    assert found.log_evidence == pytest.approx(results.true_special_log_evidence(kind), abs=0.15)


def test_variational_files_of_version_1_have_the_posterior():
    fit, draws = (stanlite.load(VERSION_1 / f"mixed_{name}.stanlite") for name in ("variational", "draws"))
    assert 0 < results.true_special_log_evidence("mixed_gibbs") - fit.elbo < 1
    both = np.hstack([results.X, results.Z])
    precision = fit.tau_e.mean * both.T @ both + np.diag([0.01] * 2 + [fit.tau_u.mean] * 3)
    np.testing.assert_allclose(fit.covariance, np.linalg.inv(precision), atol=1e-4)
    np.testing.assert_allclose(draws.beta.mean(axis=0), fit.beta, atol=0.15)


def test_every_kind_has_a_file_of_version_1_that_loses_nothing_when_saved_again(tmp_path, capsys):
    def result_in(path):
        with zipfile.ZipFile(path) as file:

            def filled(value):
                if isinstance(value, dict):
                    return {key: filled(each) for key, each in value.items()}
                if isinstance(value, list):
                    return list(map(filled, value))
                is_array = isinstance(value, str) and value.startswith("arrays/")
                return np.load(file.open(value)).round(9) if is_array else value

            return filled(json.loads(file.read("stanlite.json"))["result"])

    def assert_within(old, new):
        """A later release may add keys."""
        if isinstance(old, dict | list):
            for key in old if isinstance(old, dict) else range(len(old)):
                assert_within(old[key], new[key])
        else:
            np.testing.assert_array_equal(old, new)

    for kind in KINDS:
        stanlite.load(path := VERSION_1 / f"{kind}.stanlite").save(tmp_path / kind)
        assert result_in(path)["kind"] == kind
        assert_within(result_in(path), result_in(tmp_path / kind))
        assert main(["show", str(path), "--json"]) == (kind == "comparison")  # One of its models failed.
        assert json.loads(capsys.readouterr().out)
