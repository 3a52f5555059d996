"""What labels, masks and types say of an array is not dropped on the way in."""

import numpy as np
import pandas
import pytest

import stanlite

NAMES = list("abcdef")
FRAME = pandas.DataFrame({"one": 1.0, "x": np.cos(np.arange(6)), "y": [0, 1, 1, 0, 1, 1]}, NAMES)
X, Y = FRAME[["one", "x"]], FRAME.y
K = pandas.DataFrame(np.diag(np.arange(1.0, 7)), NAMES, NAMES)


def mixed(X, y, **settings):
    return stanlite.MixedModel(X, y, np.eye(6), **settings)


@pytest.mark.parametrize("make", [stanlite.gibbs_linear, stanlite.gibbs_probit, mixed])
def test_labels_masks_and_imaginary_parts(make):
    with pytest.raises(stanlite.DataError, match="`X` and `y` are in different orders"):
        make(X, Y[::-1])
    with pytest.raises(stanlite.DataError, match="`X` and `y` are in different orders"):
        make(X.reset_index(drop=True), Y.reset_index(drop=True)[::-1])
    with pytest.raises(stanlite.DataError, match="`X` and `prior_mean` are in different orders"):
        make(X, Y, prior_mean=pandas.Series({"x": 0, "one": 5}), prior_covariance=1)
    with pytest.raises(stanlite.DataError, match=r"missing or infinite value at \[2\]"):
        make(X, np.ma.array(Y, mask=[0, 1, 0, 0, 0, 0]))
    with pytest.raises(stanlite.DataError, match="real numbers"):
        make(X + 1j, Y)


def test_a_kinship_matrix_with_no_z_is_in_the_order_of_the_responses():
    assert stanlite.MixedModel(X, Y, kinship=K).levels == tuple(NAMES)
    with pytest.raises(stanlite.DataError, match="`y` and `kinship` are in different orders"):
        stanlite.MixedModel(None, Y[::-1], kinship=K)


def test_row_numbers_left_by_a_filter_are_no_labels():
    assert (X.to_numpy() == mixed(X.reset_index(drop=True), Y.set_axis([0, 2, 3, 5, 8, 9])).X).all()


def test_masked_draws_are_not_used():
    table = np.ma.array(np.sin(np.arange(40.0)).reshape(4, 10), mask=np.eye(4, 10))
    with pytest.raises(stanlite.StanliteError):
        stanlite.waic(table)


@pytest.mark.parametrize(
    "column",
    [
        X.x.astype(object),
        X.x.astype(str).str.replace(".", ","),
        ["31", "45", "n/a", "52", "28", "60"],
        pandas.date_range("2020", periods=6),
    ],
)
def test_measurements_do_not_become_levels_unasked(column):
    frame, settings = FRAME.assign(x=column, g=list("uvuvuv")), {"random": "g", "prior_covariance": 1}
    with pytest.raises(stanlite.DataError, match="`x` looks like measurements"):
        stanlite.MixedModel.from_frame(frame, "y", fixed="x", **settings)
    assert len(stanlite.MixedModel.from_frame(frame, "y", fixed="x", categorical="x", **settings).fixed) == 6
    codes = stanlite.MixedModel.from_frame(frame.assign(x=list("121212")), "y", fixed="x", **settings)
    assert codes.fixed == ("intercept", "x=2")
