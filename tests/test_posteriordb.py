"""Stan's own numbers on posteriordb. `POSTERIORDB_DIR` names a checkout of stan-dev/posteriordb at 28f8d3d."""

import json
import os
import zipfile
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import stanlite
from stanlite.results.diagnostics import variance_of_mean
from tests.support.shared import SHARED, needs_shared

DATABASE = Path(os.environ.get("POSTERIORDB_DIR", "no checkout")) / "posterior_database"
CMDSTAN = json.loads((SHARED / "posteriordb" / "cmdstan.json").read_text()) if SHARED.is_dir() else {}

pytestmark = [
    needs_shared,
    pytest.mark.skipif(not DATABASE.is_dir(), reason="POSTERIORDB_DIR names no checkout"),
]

WITH_SOLVER = {"lotka_volterra", "one_comp_mm_elim_abs", "soil_incubation"}
# Its gradient runs through nearly equal eigenvalues, and CmdStan's is off by up to 7%.
VALUES_ONLY = {"kronecker_gp"}
# One posterior for each family of programs with reference draws, and more of the regressions.
SAMPLED = [
    "arK-arK",
    "arma-arma11",
    "bball_drive_event_0-hmm_drive_0",
    "bball_drive_event_1-hmm_drive_1",
    "diamonds-diamonds",
    "earnings-earn_height",
    "earnings-logearn_interaction_z",
    "eight_schools-eight_schools_noncentered",
    "garch-garch11",
    "gp_pois_regr-gp_pois_regr",
    "gp_pois_regr-gp_regr",
    "hmm_example-hmm_example",
    "hudson_lynx_hare-lotka_volterra",
    "kidiq-kidscore_interaction",
    "kidiq_with_mom_work-kidscore_mom_work",
    "kilpisjarvi_mod-kilpisjarvi",
    "low_dim_gauss_mix-low_dim_gauss_mix",
    "mesquite-logmesquite",
    "mesquite-mesquite",
    "nes1972-nes",
    "nes2000-nes",
    "sblrc-blr",
    "sblri-blr",
]


def unzipped(folder, name):
    with zipfile.ZipFile(DATABASE / folder / f"{name}.json.zip") as archive:
        return json.loads(archive.read(f"{name}.json"))


def model_of(posterior):
    entry = CMDSTAN[posterior]
    program = DATABASE / "models" / "stan" / f"{entry['model']}.stan"
    return stanlite.Model(program, unzipped("data/data", entry["data"]))


@pytest.mark.parametrize("posterior", CMDSTAN)
def test_density_and_gradient_match_cmdstan(posterior):
    entry, model = CMDSTAN[posterior], model_of(posterior)
    assert model.dim == entry["dim"]
    tolerance = 1e-5 if entry["model"] in WITH_SOLVER else 1e-8
    index = np.arange(model.dim)
    for point in entry["points"]:
        u = point["scale"] * np.sin(point["k"] * (0.7 * index + 1))
        value, gradient = model.log_density_gradient(u, propto=True)
        values = value, model.log_density(u, jacobian=False, propto=True)
        expected = point["log_density"], point["log_density_no_jacobian"]
        assert values == pytest.approx(expected, rel=tolerance, abs=tolerance)
        if entry["model"] not in VALUES_ONLY:
            norm = point["gradient_norm"]
            expected = [*point["gradient_head"], norm, point["gradient_dot"]]
            # The sampler's kernel keeps the constants, and is compiled apart.
            for slope in (gradient, model.log_density_gradient(u)[1]):
                found = [*slope[:8], np.linalg.norm(slope), slope @ np.cos(index)]
                assert found == pytest.approx(expected, abs=tolerance * max(1, norm))


@pytest.mark.parametrize("posterior", CMDSTAN)
def test_explain_reaches_a_verdict_on_the_mass(posterior):
    text = model_of(posterior).explain()
    assert "log prior mass: " in text or "in doubt, so there is no log_evidence" in text


@pytest.mark.filterwarnings("ignore::stanlite.StanliteWarning")
@pytest.mark.parametrize("posterior", SAMPLED)
def test_means_match_the_reference_draws(posterior):
    """The chance of a false alarm is that of one comparison at 4 standard errors, shared among the scalars."""
    reference, inits = unzipped("reference_posteriors/draws/draws", posterior), None
    if posterior == "bball_drive_event_0-hmm_drive_0":  # From random starts, many chains stay in minor modes.
        names = "theta1", "theta2", "phi", "lambda"
        inits = {name: [reference[0][f"{name}[{k}]"][0] for k in (1, 2)] for name in names}
    fit = model_of(posterior).sample(seed=1, inits=inits)
    errors = {}
    for label in reference[0]:
        name, _, index = label.rstrip("]").partition("[")
        place = [int(i) - 1 for i in index.split(",") if i]
        ours = fit.stan_variable(name)[:, *place].reshape(fit.chains, -1)
        theirs = np.array([chain[label] for chain in reference])
        errors[label] = (ours.mean() - theirs.mean()) / np.sqrt(
            variance_of_mean(ours) + variance_of_mean(theirs)
        )
        # Chains that disagree have so large an error that any mean would pass.
        assert variance_of_mean(ours) < theirs.var() / 100, label
    limit = stats.norm.isf(stats.norm.sf(4) / len(errors))
    assert {label: error for label, error in errors.items() if not abs(error) < limit} == {}
