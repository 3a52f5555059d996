"""The draws here are exact ones from SciPy, written as CmdStan writes them."""

import json
import math
from types import SimpleNamespace

import numpy as np
import pandas
import pytest
import xarray
from scipy import stats

from stanlite import DataError, Model, UsageError
from stanlite.cli.main import main
from stanlite.data.foreign_draws import read_chains
from stanlite.evidence.posterior.given_draws import checked_draws
from stanlite.evidence.posterior.rounded_draws import rounding_steps
from stanlite.numerics.columns import bracketed, scalar_columns

CODE = """data { real a; array[3] int y; }
parameters { real<lower=0, upper=1> p; simplex[3] theta; matrix[2, 3] m; }
model { p ~ beta(a, 2); y ~ multinomial(theta); to_vector(m) ~ normal([1, 2, 3, 4, 5, 6], 1); }"""
COUNTS = np.array([2, 5, 1])
LOG_EVIDENCE = -math.log(45)  # Each of the 45 tables of counts is as likely as any other.


@pytest.fixture(scope="module")
def model():
    return Model(code=CODE, data={"a": 3, "y": COUNTS})


def posterior(count=500, seed=1, a=3.0):
    random, means = np.random.default_rng(seed), np.arange(1.0, 7).reshape(3, 2).T
    odds = random.gamma(a, size=count) / random.gamma(2, size=count)
    p, theta, m = (
        odds / (1 + odds),
        random.dirichlet(COUNTS + 1, count),
        random.normal(means, 1, (count, 2, 3)),
    )
    lp = (
        a * np.log(p)
        - 2 * np.log1p(odds)
        + np.log(theta) @ (COUNTS + 1)
        - ((m - means) ** 2).sum(axis=(1, 2)) / 2
    )
    return {
        "lp__": lp,
        "stepsize__": np.full(count, 0.5),
        "divergent__": np.zeros(count),
        "p": p,
        "theta": theta,
        "m": m,
    }


def text_of(variables, figures=6, comments=""):
    columns = scalar_columns(variables)
    rows = (",".join(f"{x:.{figures}g}" for x in row) for row in zip(*columns.values(), strict=True))
    return comments + "\n".join([",".join(columns), *rows]) + "\n"


@pytest.fixture
def files(tmp_path):
    def write(*texts):
        for i, text in enumerate(texts):
            (tmp_path / f"chain-{i}.csv").write_text(text)
        return [tmp_path / f"chain-{i}.csv" for i in range(len(texts))]

    return write


def test_evidence_from_rounded_chains_of_unequal_length(model, files):
    paths = files(*(text_of(posterior(count, count)) for count in (1000, 1001, 520)))
    found = model.evidence(draws=paths[0].parent, tolerance=0.02)
    assert found.reliable and abs(found.log_evidence - LOG_EVIDENCE) < 4 * found.std_error
    assert any("left out" in note for note in found.notes)


def test_every_source_gives_the_same_points(model, files):
    arviz, drawn = pytest.importorskip("arviz"), posterior()
    table = pandas.DataFrame({bracketed(name): x for name, x in scalar_columns(drawn).items()})
    in_chains = {name: x[None] for name, x in drawn.items()}
    sources = [
        files(
            text_of(drawn, 17, "A title\n\n").replace("\n", "\r\n"),
            table.to_csv(sep=";", decimal=",", index=True),
        ),
        [table, SimpleNamespace(column_names=table.columns, draws=lambda: table.to_numpy()[:, None])],
        [
            arviz.from_dict(
                posterior=in_chains,
                sample_stats={"lp": in_chains["lp__"], "diverging": in_chains["divergent__"]},
            )
        ],
    ]
    for source in (source for group in sources for source in group):
        checked = checked_draws(model._density, source)
        assert not checked.problems and not checked.notes
        for name, values in model.constrain(checked.given.points[0]).items():
            assert values == pytest.approx(drawn[name], rel=1e-9)


@pytest.mark.parametrize("sign", ["marker", "settings", "step size"])
def test_saved_warm_up_is_left_out(model, files, sign):
    drawn = posterior(334)
    if sign == "step size":
        drawn["stepsize__"][:34] = np.linspace(1, 2, 34)
    lines = text_of(drawn).splitlines(keepends=True)
    if sign == "marker":
        lines.insert(35, "# Adaptation terminated\n")
    if sign == "settings":
        lines.insert(0, "#  num_warmup = 100\n#  save_warmup = true\n#  thin = 3\n")
    points = checked_draws(model._density, files("".join(lines) + "-12.3,0.5,0.")).given.points
    assert model.constrain(points[0])["p"] == pytest.approx(drawn["p"][34:], rel=1e-5)


def test_draws_of_other_data_are_noticed_with_or_without_lp(model, files):
    with pytest.raises(UsageError, match="`lp__` differs"):
        checked_draws(model._density, files(text_of(posterior()), text_of(posterior(seed=2, a=3.1))))
    for a in (3.0, 6.0):
        drawn = posterior(a=a)
        del drawn["lp__"]
        checked = checked_draws(model._density, files(text_of(drawn)))
        assert "no `lp__`" in checked.notes[0] and len(checked.problems) == (a != 3.0)


@pytest.mark.parametrize("a, is_flagged", [(4e4, True), (3.0, False)])
def test_values_that_round_onto_a_bound(model, files, a, is_flagged):
    drawn = posterior(a=a)
    drawn["p"][0] = 1.0
    checked = checked_draws(model.with_data({"a": a, "y": COUNTS})._density, files(text_of(drawn, 5)))
    assert np.isfinite(checked.given.points).all()
    assert "sig_figs" in checked.problems[0] if is_flagged else "moved inside" in checked.notes[0]


@pytest.mark.parametrize(
    "change, words",
    [
        (lambda text: ["# method = optimize\n" + text], "`optimize`"),
        (lambda text: ["#   algorithm = fixed_param\n" + text], "`fixed_param`"),
        (lambda text: [text.replace("stepsize__", "log_g__")], "an approximation"),
        (lambda text: [text.replace(",p,", ",q,")], "no draws of the parameter `p`"),
        (lambda text: [text.replace("theta.3", "other")], r"shape \(2,\)"),
        (lambda text: [text.replace("m.2.2", "other")], "lacks some elements of `m`"),
        (lambda text: [text.replace(",0.5,", ",NA,", 1)], r"csv, line 2: `stepsize__` is missing \(NA\)"),
        (lambda text: [text.replace(",0.5,", ",", 1)], "csv, line 2: this row has only 12 of"),
        (lambda text: [text.replace(",0.5,0,", ",0.5,0,-", 1)], "constraint fails in posterior draw 1"),
        (lambda text: [text.replace("\n-", "\n#NUM!", 1)], "is the text '#NUM!"),
        (lambda text: [text, text], "repeats"),
        (lambda text: ["\n".join(text.split("\n")[:50])], "too few"),
    ],
)
def test_what_is_not_posterior_draws_is_refused(model, files, change, words):
    with pytest.raises((UsageError, DataError), match=words):
        checked_draws(model._density, files(*change(text_of(posterior()))))


def test_every_kind_of_parameter_survives_six_figures(files):
    model = Model(
        code="""parameters { unit_vector[3] u; cholesky_factor_corr[3] L; corr_matrix[3] R; cov_matrix[2] S;
          sum_to_zero_vector[3] s; ordered[2] o; real<lower=o[2]> above; array[2] matrix[2, 3] a; vector[0] none;
          complex z; array[2] tuple(real, simplex[2]) t; }"""
    )
    points = np.random.default_rng(1).normal(0, 0.5, (2000, model.dim))
    found = checked_draws(model._density, files(text_of(model.constrain(points)))).given.points[0]
    assert found[:, 3:] == pytest.approx(points[:, 3:], abs=2e-3)
    assert model.constrain(found)["u"] == pytest.approx(model.constrain(points)["u"], abs=1e-5)
    assert stats.kstest(np.linalg.norm(found[:, :3], axis=1), stats.chi(3).cdf).pvalue > 0.001


def test_the_files_beside_the_chains_are_told_by_what_they_hold(model, tmp_path):
    settings = "# stan_version_major = 2\n# method = sample (Default)\n"
    free = {name: np.ones(500) for name in ("lp__", "p", "p_p", "g_p")}
    texts = {
        "a_diagnostic_1.csv": text_of(posterior(), comments=settings),
        "b.csv": text_of(posterior(seed=2), comments=settings),
        "c.csv": text_of(free, comments=settings),
        "d.csv": "name,thread_id,total_time\nprior,1,0.5\n",
        "e.csv": 'name,Mean,MCSE\n"lp__",-7.5,0.1\n"p",0.6,0.01\n',
        "f.json": '{\n"p": 0.5\n}',
        "g.txt": "method = sample (Default)\n  sample\n",
        "h.txt": "",
        "program": "\0" * 20,
    }
    for name, text in texts.items():
        (tmp_path / name).write_text(text)
    listed = sorted(tmp_path.iterdir())
    (tmp_path / "mode.csv").write_text("# method = optimize\nlp__,p\n-3,0.5\n")
    for draws in (tmp_path, tmp_path / "*", listed):
        assert [chain.source for chain in read_chains(draws, {"p"})] == list(map(str, listed[:2]))
    with pytest.raises(DataError, match="is a diagnostic file"):
        read_chains(listed[2], {"p"})
    (tmp_path / "b.csv").write_text(settings)
    with pytest.raises(DataError, match=r"b\.csv has no draws"):
        read_chains(tmp_path, {"p"})


@pytest.mark.parametrize("name", ["```", "sep=;", "#2"])
def test_no_row_is_lost_for_its_name(files, name):
    (chain,) = read_chains(files(f"```csv\nrow,p\na,0.1\n{name},0.2\nc,0.3\n```\n"), {"p"})
    assert chain.values["p"].tolist() == [0.1, 0.2, 0.3]


def test_a_comment_below_the_header_does_not_hide_the_separator(files):
    text = "m[1,1],m[2,1],t[1].1[1,1]\n# Adaptation terminated\n# 0.5, 0.25\n1,2,3\n4,5,6\n"
    (chain,) = read_chains(files(text), {"m", "t"})
    assert chain.values["m"].tolist() == [[[1], [2]], [[4], [5]]]
    assert chain.values["t.1"].ravel().tolist() == [3, 6]


def test_a_tree_of_groups_is_arviz_data():
    drawn = {name: (("chain", "draw"), posterior()[name][None]) for name in ("p", "lp__")}
    groups = {"posterior": {"p": drawn["p"]}, "sample_stats": {"lp": drawn["lp__"]}}
    tree = xarray.DataTree.from_dict({name: xarray.Dataset(each) for name, each in groups.items()})
    (chain,) = read_chains(tree, {"p"})
    assert all((chain.values[name] == posterior()[name]).all() for name in drawn)


def test_the_rounding_is_read_from_the_numbers():
    x = np.append(np.random.default_rng(1).normal(size=100), [0.0123456789, 123.456789])
    assert rounding_steps(np.array([float(f"{v:.6g}") for v in x]))[-2:] == pytest.approx([1e-7, 1e-3])
    assert rounding_steps(x.round(3))[-2:] == pytest.approx([1e-3, 1e-3])
    assert rounding_steps(x.astype(np.float32).astype(float))[-1] == 2.0**-17
    assert rounding_steps(x)[-1] < 1e-13


def test_the_command_takes_files_and_counts_their_divergences(files, tmp_path, capsys):
    (tmp_path / "m.stan").write_text(CODE)
    (tmp_path / "d.json").write_text(json.dumps({"a": 3, "y": COUNTS.tolist()}))
    drawn = posterior(1000)
    drawn["divergent__"][:20] = 1
    words = [tmp_path / "m.stan", tmp_path / "d.json", "--json", "--draws", *files(text_of(drawn))]
    assert main(["evidence", *map(str, words)]) == 0
    found = json.loads(capsys.readouterr().out)
    assert found["log_evidence"] == pytest.approx(LOG_EVIDENCE, abs=0.05)
    assert not found["reliable"] and any("20 of 1000" in warning for warning in found["warnings"])
