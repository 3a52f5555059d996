import io
import json
import math
import pickle
import subprocess
import sys
import zipfile
from dataclasses import fields, replace
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import stanlite
from stanlite.evidence.comparison import compare_results
from tests.support import results
from tests.support.priors import roles_of

VERSION_1 = Path(__file__).parents[2] / "storage" / "version_1"


@pytest.fixture
def again(tmp_path):
    def again(result):
        (tmp_path / "result.stanlite").unlink(missing_ok=True)  # It may be of another kind.
        result.save(tmp_path / "result.stanlite")
        return stanlite.load(tmp_path / "result.stanlite")

    return again


def rewritten(path, change=lambda document: None, **members):
    with zipfile.ZipFile(VERSION_1 / "fit.stanlite") as old, zipfile.ZipFile(path, "w") as new:
        change(document := json.loads(old.read("stanlite.json")))
        new.writestr("stanlite.json", json.dumps(document))
        for name in old.namelist()[1:]:
            new.writestr(name, members.get("array", old.read(name)))
    return path


def test_a_fit_comes_back_whole(again):
    fit = results.fit()
    loaded = again(fit)
    assert loaded.draws_pd().equals(fit.draws_pd())
    assert loaded._settings == fit._settings and loaded.provenance == fit.provenance
    for name in ("unconstrained_draws", "step_size", "inv_metric", "warnings"):
        np.testing.assert_array_equal(getattr(loaded, name), getattr(fit, name))
    assert loaded.model.explain() == fit.model.explain()
    assert again(loaded).draws_pd().equals(fit.draws_pd())


def test_a_fit_loaded_in_a_new_process_gives_the_same_draws_and_its_evidence(tmp_path):
    results.fit().save(tmp_path / "fit")
    script = (
        "import json, sys, stanlite; fit = stanlite.load(sys.argv[1]); mu = fit.stan_variable('mu').tolist();"
        "compiled = 'llvmlite.binding' in sys.modules; found = fit.evidence(tolerance=0.02);"
        "print(json.dumps([mu, compiled, found.log_evidence, found.reliable]))"
    )
    call = [sys.executable, "-c", script, tmp_path / "fit"]
    mu, compiled, value, reliable = json.loads(subprocess.run(call, capture_output=True, check=True).stdout)
    assert mu == results.fit().stan_variable("mu").tolist() and not compiled
    assert reliable and value == pytest.approx(results.true_log_evidence(), abs=0.06)
    assert results.model().evidence(draws=tmp_path / "fit", tolerance=0.02).log_evidence == value


@pytest.mark.parametrize("method", ["auto", "ikde", "ti", "quadrature", "laplace"])
def test_an_evidence_comes_back_with_every_field(again, method):
    def plain(value):
        if isinstance(value, tuple):
            return list(map(plain, value))
        if not hasattr(value, "__dataclass_fields__"):
            return value
        return {f.name: plain(getattr(value, f.name)) for f in fields(value) if not f.name.startswith("_")}

    result = results.evidence(method)
    loaded = again(result)
    np.testing.assert_equal(plain(loaded), plain(result))
    assert loaded.provenance.seed == 7 and loaded.provenance.settings["tolerance"] == 0.02
    if method == "quadrature":
        assert loaded.details.summary().equals(result.details.summary())


def test_a_failed_estimate_keeps_its_flag(again):
    poor = replace(results.evidence(), reliable=False, std_error=math.inf, warnings=("it diverged",))
    error = stanlite.InferenceError("it is flat", hint="add a prior")
    entries = {"good": results.evidence(scale=3.0), "poor": again(poor), "failed": error}
    compared = compare_results(entries, dict.fromkeys(entries, 1.0))
    loaded = again(compared)
    assert loaded == compared and str(loaded) == str(compared)
    assert not loaded.reliable and not loaded.bayes_factor("good", "poor").reliable
    assert type(loaded.results["failed"]) is stanlite.InferenceError and loaded.results["failed"].hint


def test_an_optimum_comes_back(again):
    optimum = results.model().optimize(jacobian=True, seed=1)
    loaded = again(optimum)
    assert loaded.optimized_params_dict == optimum.optimized_params_dict
    assert loaded.stan_variable("mu") == pytest.approx(sum(results.Y) / 4, abs=1e-4)


def test_the_hashes_follow_the_program_and_the_values_of_the_data():
    first, other = results.evidence().provenance, results.evidence(scale=3.0).provenance
    assert first.program_hash == other.program_hash and first.data_hash != other.data_hash
    same = stanlite.Model(
        code="// Hello\n" + results.CODE, data={"scale": 1, "y": np.array(results.Y), "N": 3.0}
    )
    assert same.optimize(jacobian=True).provenance.data_hash == first.data_hash


def test_roles_that_the_text_does_not_show_survive(again):
    # The analysis would take the first term for a likelihood.
    parts = {"priors": ["m ~ normal(mu, 1);"], "likelihood": ["y ~ normal(mu, 1);"]}
    defined = stanlite.define({"m": 0.5, "y": 2.0}, {"mu": "real"}, **parts)
    found = again(defined.sample(seed=1)).evidence(tolerance=0.02)
    assert found.log_evidence == pytest.approx(stats.norm(0.5, 2**0.5).logpdf(2.0), abs=0.06)

    smaller = results.model().restrict({"free[1]": 0.3})
    loaded = again(smaller.optimize(jacobian=True)).model
    values = {name: value + 0.5 for name, value in smaller.constrain([0, 0]).items()}
    assert loaded.log_prior(values) == smaller.log_prior(values)
    assert roles_of(loaded._structure) == roles_of(smaller._structure)


def test_a_doubt_about_the_split_survives(again):
    code = "data { real y; } parameters { real x; } model { target += -x^2 - (y - x)^2; }"
    model = stanlite.Model(code=code, data={"y": 1.0})
    assert "in doubt" in model.explain()
    assert "in doubt" in again(model.optimize()).model.explain()


def test_files_of_version_1_open():
    """These files are never written again: every release must open them as they are."""
    fit, optimum, compared = (
        stanlite.load(VERSION_1 / f"{n}.stanlite") for n in ("fit", "optimum", "comparison")
    )
    assert fit.stan_variable("free").shape == (400, 2) and fit.seed == 5
    np.testing.assert_allclose(
        fit.stan_variable("free"), np.exp(np.concatenate(fit.unconstrained_draws)[:, 1:])
    )
    assert fit.evidence(tolerance=0.05).log_evidence == pytest.approx(results.true_log_evidence(), abs=0.15)
    assert fit.model.optimize(jacobian=True).provenance.data_hash == fit.provenance.data_hash
    assert optimum.stan_variable("pair")[1] == pytest.approx(1 + 1j * sum(results.Y) / 4, abs=1e-4)
    for method in ("ikde", "ti", "laplace", "quadrature"):
        assert compared[method].log_evidence == pytest.approx(results.true_log_evidence(), abs=0.4)
    assert not compared["laplace"].reliable and "flat" in compared.results["failed"].problem
    evidence = stanlite.load(VERSION_1 / "evidence.stanlite")
    assert evidence.log_prior_mass == pytest.approx(math.log(1 / 4)) and evidence.reliable
    assert [term.role for term in evidence.provenance.terms] == ["prior", "prior", "likelihood"]


def test_a_newer_version_is_refused_and_unknown_keys_are_not(tmp_path):
    with pytest.raises(stanlite.UnsupportedError, match=r"version 2 .* from stanlite 9.0"):
        stanlite.load(rewritten(tmp_path / "a", lambda d: d.update(version=2, written_by="9.0")))
    with pytest.raises(stanlite.UnsupportedError, match=r"a kind of result, `os\.system`"):
        stanlite.load(rewritten(tmp_path / "a", lambda d: d["result"].update(kind="os.system")))
    assert stanlite.load(rewritten(tmp_path / "b", lambda d: d["result"].update(colour="red"))).chains == 2


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda result: result.pop("chains"), "`chains` is missing"),
        (lambda result: result["chains"].pop(), "lacks draws"),
        (lambda result: result["settings"].update(thin="1"), "in `settings`, in `thin`, it is not a whole"),
        (lambda result: result["variables"].update(mu="../mu.npy"), "is missing"),
        (lambda result: result["variables"].update(pair=[]), "no members"),
        (lambda result: result.update(kind=3), "it has no result"),
    ],
)
def test_a_wrong_document_is_named_as_damaged(tmp_path, change, message):
    with pytest.raises(stanlite.DataError, match=f"is damaged: .*{message}"):
        stanlite.load(rewritten(tmp_path / "a", lambda document: change(document["result"])))


def test_a_cut_or_altered_file_is_refused_or_unharmed(tmp_path):
    content, random = (VERSION_1 / "optimum.stanlite").read_bytes(), np.random.default_rng(1)
    expected, refused = stanlite.load(VERSION_1 / "optimum.stanlite").optimized_params_dict, 0
    for place in [0, 1, *random.integers(len(content), size=300)]:
        altered = content[:place] + bytes([content[place] ^ 1 << place % 8]) + content[place + 1 :]
        for damaged in (content[:place], altered):
            (tmp_path / "a").write_bytes(damaged)
            try:
                assert stanlite.load(tmp_path / "a").optimized_params_dict == expected
            except stanlite.DataError:
                refused += 1
    assert refused > 450


class Touches:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return Path.touch, (self.path,)


def test_nothing_is_unpickled(tmp_path):
    trap, objects = Touches(tmp_path / "touched"), io.BytesIO()
    np.save(objects, np.array([trap], object))
    with pytest.raises(stanlite.DataError, match="plain numbers"):
        stanlite.load(rewritten(tmp_path / "a", array=objects.getvalue()))
    (tmp_path / "b").write_bytes(pickle.dumps(trap))
    with pytest.raises(stanlite.DataError, match="pickle"):
        stanlite.load(tmp_path / "b")
    assert not trap.path.exists()


def test_an_array_is_not_believed_about_its_size(tmp_path):
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(header, {"descr": "<f8", "fortran_order": False, "shape": (2**40,)})
    with pytest.raises(stanlite.DataError, match="size that it declares"):
        stanlite.load(rewritten(tmp_path / "a", array=header.getvalue()))
