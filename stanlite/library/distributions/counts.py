"""Distributions of counts with no upper limit."""

from stanlite.library.conditions import FINITE, NON_NEGATIVE, NOT_NAN, POSITIVE_FINITE
from stanlite.library.distributions.formulas import (
    COUNT,
    EVERY_SUFFIX,
    INFINITY,
    STANDARD_EXPONENTIAL,
    beta_tails,
    in_cdfs,
    tails,
)
from stanlite.library.distributions.generators import LARGEST_RATE
from stanlite.library.entries import Arg, Condition, Definition, Distribution, Scalar
from stanlite.library.signatures import listed
from stanlite.syntax.types import INT

_ALPHA, _BETA, _PHI, _R = (Arg(name, POSITIVE_FINITE) for name in ("alpha", "beta", "phi", "r"))
_LOG_FACTORIAL = "lgamma_positive(n + 1.0)"
# Minus the sum of log1p(alpha / k) up to n. For a tiny alpha the closed form cancels, and two terms suffice.
_YULE_SURVIVAL = """(
    alpha > 1e-5 ? log(n) + lbeta(n, alpha + 1)
    : alpha * (digamma(1.0) - digamma(n + 1.0) + 0.5 * alpha * (square(pi()) / 6 - trigamma(n + 1.0)))
)"""

ENTRIES = (
    Distribution(
        "poisson",
        COUNT,
        (Arg("lambda", NON_NEGATIVE),),
        ("n == 0 ? 0.0 : n * log(lambda)", "-lambda", f"-{_LOG_FACTORIAL}"),
        inside=f"lambda < {INFINITY} && (lambda > 0 || n == 0)",
        support=("0", None),
        **tails(
            "n == 0 ? -lambda : log_gamma_q(n + 1.0, lambda)",
            "log_gamma_p(n + 1.0, lambda)",
            below=f"n < 0 || lambda == {INFINITY}",
            above="0",
        ),
        rng="event_count_rng(lambda)",
        conditions={
            **in_cdfs(n=None),
            "rng": {"lambda": Condition(f"x > 0 && x < {LARGEST_RATE}", "positive and below 2^30")},
        },
        link=(1, "log"),
        example=(3, 2.5),
    ),
    Distribution(
        "poisson_log",
        COUNT,
        (Arg("alpha", NOT_NAN),),
        ("times_or_zero(n, alpha) - exp(alpha)", f"-{_LOG_FACTORIAL}"),
        inside=f"alpha < {INFINITY}",
        support=("0", None),
        rng="event_count_rng(exp(alpha))",
        conditions={"rng": {"alpha": FINITE}},
        concave_in=(1,),
        example=(3, 0.8),
    ),
    Distribution(
        "neg_binomial",
        COUNT,
        (_ALPHA, _BETA),
        (f"log_gamma_ratio(alpha, n) - {_LOG_FACTORIAL}", "-alpha * log1p(inv(beta)) - n * log1p(beta)"),
        support=("0", None),
        **beta_tails("alpha", "n + 1.0", "inv(1 + inv(beta))", "inv(1 + beta)", below="n < 0"),
        rng="event_count_rng(standard_gamma_rng(alpha) / beta)",
        conditions=in_cdfs(n=None),
        approximated=("cdf",),
        example=(3, 2.5, 0.8),
    ),
    Distribution(
        "neg_binomial_2",
        COUNT,
        (Arg("mu", POSITIVE_FINITE), _PHI),
        (
            f"log_gamma_ratio(phi, n) - {_LOG_FACTORIAL}",
            "n * log(mu)",
            "-(n + phi) * unchecked_log1p(mu * inv(phi)) - n * log(phi)",
        ),
        support=("0", None),
        **beta_tails("phi", "n + 1.0", "inv(1 + mu / phi)", "inv(1 + phi / mu)", below="n < 0"),
        rng="event_count_rng(mu * (standard_gamma_rng(phi) / phi))",
        conditions=in_cdfs(n=None),
        approximated=("cdf",),
        link=(1, "log"),
        example=(3, 2.5, 1.8),
    ),
    Distribution(
        "neg_binomial_2_log",
        COUNT,
        (Arg("eta", FINITE), _PHI),
        (
            f"log_gamma_ratio(phi, n) - {_LOG_FACTORIAL}",
            "n * eta",
            "-(n + phi) * log1p_exp(eta - log(phi)) - n * log(phi)",
        ),
        support=("0", None),
        rng="event_count_rng(exp(eta) * (standard_gamma_rng(phi) / phi))",
        concave_in=(1,),
        example=(3, 0.8, 1.8),
    ),
    Distribution(
        "beta_neg_binomial",
        COUNT,
        (_R, _ALPHA, _BETA),
        ("log_waring(n, r, alpha, beta)", f"-{_LOG_FACTORIAL}"),
        support=("0", None),
        **tails(
            "log_inv_logit(waring_log_odds(n, r, alpha, beta))",
            "log1m_inv_logit(waring_log_odds(n, r, alpha, beta))",
            below="n < 0",
            above="0",
        ),
        rng="event_count_rng(exp(log_standard_gamma_rng(r) - log_odds_rng(alpha, beta)))",
        conditions=in_cdfs(n=None),
        approximated=("cdf", "lcdf", "lccdf"),
        unchecked_if_empty=EVERY_SUFFIX,
        example=(3, 2.5, 4.2, 1.8),
    ),
    # n! times the beta negative binomial mass, which is also known as the generalised Waring.
    Scalar(
        "log_waring",
        (Arg("n"), Arg("r"), Arg("a"), Arg("b")),
        formula="lbeta(n + r, a + b) - lbeta(r, a) + log_gamma_ratio(b, n)",
        private=True,
    ),
    # The log odds that a beta negative binomial count is at most n. Its upper tail falls too slowly to
    # add up. But the mass beyond m drops by a closed form each time that `a` grows by 1, and the drops,
    # which add up to that mass, fall as the power m + 2.
    Definition(
        "waring_log_odds",
        ("n", "r", "a", "b"),
        listed("int, real, real, real -> real"),
        """
        real term = log_waring(0, r, a, b);
        real below = term;
        real above;
        for (k in 0:(n - 1)) {
          term += log((k + r) / (k + 1.0) * ((k + b) / (k + r + a + b)));
          below = log_sum_exp(below, term);
        }
        if (below < -0.01) {
          above = log1m_exp(below);
        } else {
          real m = n + 40.0;
          real next = 1;
          real total = 0;
          for (k in n:(n + 39)) {
            next *= (k + r) / (k + 1.0) * ((k + b) / (k + r + a + b));
            total += next;
          }
          next *= (m + r) * ((m + b) / (m + r + a + b)) / a;
          int j = 0;
          while (next * (1 + (a + j) / m) > 1e-17 * total) {
            if (!(j < 10000000)) reject("the upper tail does not converge at parameters this large");
            total += next;
            next *= (a + j + r) / (a + j + 1) * ((a + j + b) / (a + j + r + b + m + 1));
            j += 1;
          }
          above = term + log(total);
        }
        return below - above;
        """,
        private=True,
    ),
    Distribution(
        "yule_simon",
        Arg("n", Condition("x >= 1", "1 or more"), INT),
        (_ALPHA,),
        ("log(alpha) - log_gamma_ratio(alpha + 1, n)", "lgamma_positive(n)"),
        support=("1", None),
        **tails(f"log1m_exp({_YULE_SURVIVAL})", _YULE_SURVIVAL, below="n < 1", above="0"),
        rng=f"1 + event_count_rng({STANDARD_EXPONENTIAL} * expm1({STANDARD_EXPONENTIAL} / alpha))",
        conditions=in_cdfs(n=None),
        unchecked_if_empty=EVERY_SUFFIX,
        example=(3, 2.5),
    ),
)
