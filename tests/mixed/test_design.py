import numpy as np
import pandas
import pytest
from scipy import sparse

import stanlite
from stanlite import DataError, MixedModel, UsageError
from stanlite.mixed.kinship import read_kinship

FRAME = pandas.DataFrame(
    {
        "weight": [30.0, 32, 29, 35, 33, 31],
        "flock": [2, 1, 3, 1, 2, 3],
        "sex": list("mffmfm"),
        "sire": [10, 10, 2, 2, 10, 2],
        "dam": [7, 5, 5, 7, 10, 7],
    }
)
LABELS = [7, 2, 9, 10, 5]  # 9 has no lambs.
K = pandas.DataFrame(0.5 ** np.abs(np.subtract.outer(range(5), range(5))) + np.diag(range(5)), LABELS, LABELS)
Z = [[1, 0, 0, 1, 0], [0, 0, 0, 1, 1], [0, 1, 0, 0, 1], [1, 1, 0, 0, 0], [0, 0, 0, 2, 0], [1, 1, 0, 0, 0]]
X = [[1, 1, 0, 1], [1, 0, 0, 0], [1, 0, 1, 0], [1, 0, 0, 1], [1, 1, 0, 0], [1, 0, 1, 1]]
PRIORS = {"prior_tau_u": (2, 2), "prior_tau_e": (2, 2)}


def lambs(frame=FRAME, **settings):
    columns = {"fixed": ["flock", "sex"], "categorical": "flock", "random": ["sire", "dam"]}
    return MixedModel.from_frame(frame, "weight", **columns | PRIORS | settings)


def test_columns_become_the_design():
    model = lambs(kinship=K)
    assert model.fixed == ("intercept", "flock=2", "flock=3", "sex=m")
    assert model.levels == ("7", "2", "9", "10", "5")
    assert model.X.tolist() == X and model.Z.tolist() == Z
    assert lambs(intercept=False).fixed == ("flock=1", "flock=2", "flock=3", "sex=m")
    assert lambs().levels == ("2", "5", "7", "10")


def test_an_unknown_parent_adds_nothing():
    with pytest.warns(stanlite.StanliteWarning, match="`dam` is missing in 1 of 6"):
        model = lambs(FRAME.assign(dam=[np.nan, 5, 5, 7, 10, 7]), kinship=K)
    assert model.Z.tolist() == [[0, 0, 0, 1, 0], *Z[1:]]


def test_every_form_of_the_kinship_matrix_gives_one_model(tmp_path):
    shuffled, inverse = K.loc[[2, 5, 7, 9, 10], [10, 9, 7, 5, 2]], K.copy()
    inverse[:] = np.linalg.inv(K)
    shuffled.to_csv(tmp_path / "labelled.csv")
    K.reset_index(drop=True).to_csv(tmp_path / "numbered.csv")
    inverse.to_csv(tmp_path / "inverse.csv", index=False)
    models = [
        lambs(kinship=shuffled),
        lambs(kinship=tmp_path / "labelled.csv"),
        lambs(kinship=tmp_path / "numbered.csv"),
        lambs(kinship_inverse=str(tmp_path / "inverse.csv")),
        MixedModel(X, FRAME["weight"], pandas.DataFrame(Z, columns=LABELS), kinship=shuffled, **PRIORS),
    ]
    expected = MixedModel(
        X, FRAME["weight"], sparse.csr_array(Z), kinship=K.to_numpy(), **PRIORS
    ).variational()
    for model in models:
        fit = model.variational()
        assert fit.elbo == pytest.approx(expected.elbo)
        assert fit.u[[model.levels.index(str(label)) for label in LABELS]] == pytest.approx(expected.u)


def test_there_may_be_no_fixed_effects():
    fit = MixedModel(None, FRAME["weight"] - 32, Z, **PRIORS).sample(iter_sampling=1000)
    assert fit.beta.shape == (4000, 0) and fit.evidence.log_evidence < 0


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        (
            {"kinship": K - 3 * np.eye(5)},
            r"`kinship` is not positive definite: its smallest eigenvalue is -2.*is 7",
        ),
        ({"kinship_inverse": K * 0 + 0.3}, "`kinship_inverse` is not positive definite"),
        ({"kinship": K + np.eye(5, k=1)}, r"not symmetric: it has 1.5 at \[7, 2\]"),
        ({"kinship": K.iloc[:4, :4]}, "`dam` has '5', which `kinship` does not"),
        ({"kinship": K.iloc[:4]}, r"must be a square matrix, but has shape \(4, 5\)"),
        ({"kinship": K.to_numpy()}, "5 rows, but the random effects have 4 levels"),
        ({"kinship": K.mask(K > 4)}, r"missing or infinite value at \[5, 5\]"),
        ({"kinship": "absent.csv"}, "absent.csv"),
        ({"random": "ram"}, "`random` names `ram`"),
        ({"frame": FRAME.assign(sex=list("abcabc"), flock=[1, 2, 3] * 2)}, "`sex=b` is a combination"),
        ({"frame": FRAME.assign(weight=np.nan)}, "`weight` has a missing"),
    ],
    ids=lambda value: value[:25] if isinstance(value, str) else "",
)
def test_bad_data_are_named(settings, message):
    with pytest.raises(DataError, match=message):
        lambs(**settings)


def test_sizes_must_match():
    with pytest.raises(DataError, match="`kinship` has 4 rows, but `Z` has 5 columns"):
        MixedModel(X, FRAME["weight"], Z, kinship=np.eye(4))
    with pytest.raises(DataError, match=r"`X` has shape \(5, 4\), but must be a matrix with 6 rows"):
        MixedModel(X[1:], FRAME["weight"], Z)


@pytest.mark.parametrize(
    "settings",
    [{"prior_mean": 1}, {"prior_tau_u": (0, 1)}, {"prior_tau_e": 1}, {"prior_variance": 1}],
    ids=str,
)
def test_bad_priors_are_refused(settings):
    with pytest.raises(UsageError, match=next(iter(settings))):
        lambs(**settings)


@pytest.mark.parametrize(
    "text",
    [
        "Kinship of the flock, 2020\n\nid,a,b\na,1,0.25\nb,0.25,2\n",
        "sep=;\r\n;a;b\r\na;1;0,25\r\nb;0,25;2\r\n;;\r\n",
        '"a" "b"\n"a" 1 0.25\n"b" 0.25 2\n',
        "a\tb\nb\t0.25\t2\na\t1\t0.25\n",
        "# From the pedigree\na|b\n1|0.25\n0.25|2\n",
    ],
)
def test_a_kinship_file_is_read_as_any_table_is(tmp_path, text):
    (tmp_path / "k.csv").write_bytes(text.encode())
    kinship = read_kinship(tmp_path / "k.csv", None)
    assert kinship.labels == ("a", "b")
    np.testing.assert_allclose(kinship.root @ kinship.root.T, [[1, 0.25], [0.25, 2]])


@pytest.mark.parametrize("text", ["7\n4\n", ",7\n7,4\n", "7\n7,4\n"])
def test_a_kinship_file_may_have_one_individual(tmp_path, text):
    (tmp_path / "k.csv").write_text(text)
    kinship = read_kinship(tmp_path / "k.csv", None)
    assert kinship.labels == ("7",) and kinship.root.tolist() == [[2]]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a,b\n1,0\n0,x\n", "line 3: `b` is the text 'x'"),
        ("a,b\n1,0\n0\n", "line 3: this row has only 1"),
        ("a,b\n1,0\n0,1\n0,1\n", "3 rows of 2"),
    ],
)
def test_a_fault_in_a_kinship_file_is_named(tmp_path, text, message):
    (tmp_path / "k.csv").write_text(text)
    with pytest.raises(DataError, match=message):
        read_kinship(tmp_path / "k.csv", None)
