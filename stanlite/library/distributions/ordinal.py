"""Ordered outcomes: the interval between cutpoints into which a noisy predictor falls."""

from functools import partial

from stanlite.library import guards
from stanlite.library.conditions import FINITE
from stanlite.library.distributions.categorical import category_check
from stanlite.library.distributions.formulas import INFINITY, MINUS_INFINITY
from stanlite.library.entries import Definition, Multivariate
from stanlite.library.scalars import reals, scalar
from stanlite.library.signatures import listed
from stanlite.syntax.types import INT, REAL, VECTOR, Signature

_ONE = listed("int, real, vector -> real")


def _cutpoints_check(c: str) -> str:
    return f"""
        for (j in 1:size({c})) {{
          if (!(abs({c}[j]) < {INFINITY})) reject("cutpoint ", j, " is ", {c}[j], ", but must be finite");
        }}
        for (j in 2:size({c})) {{
          if (!({c}[j] > {c}[j - 1]))
            reject("cutpoint ", j, " is ", {c}[j], ", but must be above the one before, ", {c}[j - 1]);
        }}
    """


def _checks(signature: Signature) -> str:
    y, eta, c = signature.params
    text = guards.same_length("y", "eta") if eta.rank else ""
    if c.dims:
        text += f"""
            if (size(c) != 1) {{ {guards.same_length("y", "c")} }}
            for (i in 1:size(c)) {{ {_cutpoints_check("c[i]")} }}
        """
    else:
        text += _cutpoints_check("c")
    return (
        text + guards.each("eta", eta, FINITE) + category_check("y", y, f"{guards.extents('c', c)[-1]} + 1")
    )


def _summed(term: str, signature: Signature) -> str:
    """Statements that add to `total` the `term` of each observation."""
    y, eta, c = signature.params
    if not y.rank:
        return f"total += {term}(y, eta, c);"
    arguments = f"y[i], {'eta[i]' if eta.rank else 'eta'}, {'c[min(i, size(c))]' if c.dims else 'c'}"
    return f"for (i in 1:size(y)) total += {term}({arguments});"


def _gathered(lowest: str, highest: str, each: str = "") -> str:
    """Declares `floors` and `ceilings`. With cutpoints in common, one more at each end leaves no branch.

    They are gathered first, so that the loop of exponentials vectorises.
    """
    return f"""
        vector[size(c) + 2] edges;
        edges[1] = {lowest};
        edges[2:(size(c) + 1)] = c;
        edges[size(c) + 2] = {highest};
        vector[size(y)] floors;
        vector[size(y)] ceilings;
        for (i in 1:size(y)) {{
          floors[i] = edges[y[i]];
          ceilings[i] = edges[y[i] + 1];
          {each}
        }}
    """


_SHARED_LOGISTIC = f"""
    vector[size(c) + 1] log_gaps = rep_vector(0, size(c) + 1);
    for (k in 2:size(c)) log_gaps[k] = log1m_exp(c[k - 1] - c[k]);
    {_gathered(MINUS_INFINITY, INFINITY, "total += log_gaps[y[i]];")}
    total -= sum(log1p_exp(eta - ceilings) + log1p_exp(floors - eta));
"""
# The ends are finite, since log_Phi has an infinite slope at infinity. These still have a finite square.
_SHARED_PROBIT = f"""
    {_gathered("-1e154", "1e154")}
    for (i in 1:size(y)) total += log_normal_between(floors[i] - eta[i], ceilings[i] - eta[i]);
"""


def _logistic(signature: Signature) -> str:
    y, _, c = signature.params
    add = _SHARED_LOGISTIC if y.rank and not c.dims else _summed("log_logistic_interval", signature)
    return f"{_checks(signature)} real total = 0; if (keeps(eta, c)) {{ {add} }} return total;"


def _probit(signature: Signature) -> str:
    """Stan drops nothing from this one."""
    _, eta, c = signature.params
    add = _SHARED_PROBIT if eta.rank and not c.dims else _summed("log_normal_interval", signature)
    return f"{guards.not_empty('c')} {_checks(signature)} real total = 0; {add} return total;"


def _draw(noise: str, _: Signature) -> str:
    return f"""{guards.each("eta", REAL, FINITE)} {guards.not_empty("c")} {_cutpoints_check("c")}
        real latent = eta + {noise};
        int outcome = 1;
        for (k in 1:size(c)) outcome += latent > c[k];
        return outcome;
    """


ENTRIES = (
    *(
        Multivariate(name, (INT, REAL, VECTOR), concave_in=(1,))
        for name in ("ordered_logistic", "ordered_probit")
    ),
    Definition(
        "ordered_logistic_lpmf",
        ("y", "eta", "c"),
        listed("int, real, vector -> real", "int[], vector, vector|vector[] -> real"),
        _logistic,
    ),
    Definition(
        "ordered_probit_lpmf",
        ("y", "eta", "c"),
        listed("int, real, vector -> real", "int[], real|vector, vector|vector[] -> real"),
        _probit,
        approximated=True,
    ),
    *(
        Definition(f"ordered_{link}_rng", ("eta", "c"), listed("real, vector -> int"), partial(_draw, noise))
        for link, noise in (
            ("logistic", "logit(standard_uniform_rng())"),
            ("probit", "standard_normal_rng()"),
        )
    ),
    Definition(
        "log_logistic_interval",
        ("y", "eta", "c"),
        _ONE,
        """
        return (y > 1 ? -log1p_exp(c[y - 1] - eta) : 0.0) + (y <= size(c) ? -log1p_exp(eta - c[y]) : 0.0)
               + (y > 1 && y <= size(c) ? log1m_exp(c[y - 1] - c[y]) : 0.0);
        """,
        private=True,
    ),
    Definition(
        "log_normal_interval",
        ("y", "eta", "c"),
        _ONE,
        """
        return y == 1 || y > size(c) ? log_Phi(y == 1 ? c[1] - eta : eta - c[y - 1])
                                     : log_normal_between(c[y - 1] - eta, c[y] - eta);
        """,
        private=True,
    ),
    # An interval in the upper tail is reflected, so that the two CDFs are never both close to 1.
    scalar(
        "log_normal_between",
        reals("low high"),
        "log_diff_exp(log_Phi(fmin(high, -low)), log_Phi(fmin(low, -high)))",
        private=True,
    ),
)
