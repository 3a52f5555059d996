"""Distributions of counts with an upper limit."""

from stanlite.library.conditions import FINITE, NON_NEGATIVE, NOT_NAN, POSITIVE, POSITIVE_FINITE, PROBABILITY
from stanlite.library.distributions.formulas import EVERY_SUFFIX, MINUS_INFINITY, in_cdfs, tails
from stanlite.library.entries import Arg, Condition, Definition, Distribution
from stanlite.library.signatures import listed
from stanlite.syntax.types import INT

_OUTCOME = Arg("n", Condition("x >= 0 && x <= 1", "0 or 1"), INT)
_SUCCESSES = Arg("n", Condition("x >= 0 && x <= N", "between 0 and N"), INT)
_TRIALS = Arg("N", NON_NEGATIVE, INT)
_THETA = Arg("theta", PROBABILITY)
# An infinite slope at 1 would put NaN in the gradient of a window.
_LOG_FAILURE = f"(theta == 1 ? {MINUS_INFINITY} : log1m(theta))"
# The log odds of the rarer outcome. Counting that one needs a single log1p_exp, and nothing cancels.
_RARER = "((1.0 - 2 * (n > N - n)) * alpha)"
_BETA_BINOMIAL_ODDS = "log_polya_sum(n, N, alpha, beta) - log_polya_sum(N - n - 1, N, beta, alpha)"
_RANGE = "(1.0 + high - low)"

ENTRIES = (
    Distribution(
        "bernoulli",
        _OUTCOME,
        (_THETA,),
        ("log_chance(n, theta)",),
        support=("0", "1"),
        **tails(_LOG_FAILURE, "log(theta)", cdf="1 - theta", below="n < 0", above="n >= 1"),
        rng="standard_uniform_rng() < theta",
        conditions=in_cdfs(n=None),
        link=(1, "probability"),
        example=(0, 0.3),
    ),
    Distribution(
        "bernoulli_logit",
        _OUTCOME,
        (Arg("alpha", NOT_NAN),),
        ("-log1p_exp((1.0 - 2 * n) * alpha)",),
        support=("0", "1"),
        rng="standard_uniform_rng() < inv_logit(alpha)",
        conditions={"rng": {"alpha": FINITE}},
        unchecked_if_empty=("lpmf",),
        concave_in=(1,),
        example=(1, -0.4),
    ),
    Distribution(
        "binomial",
        _SUCCESSES,
        (_TRIALS, _THETA),
        (
            "lchoose(N, n)",
            "(n == 0 ? 0.0 : n * log(theta)) + (n == N ? 0.0 : (N - n) * unchecked_log1p(-theta))",
        ),
        support=("0", "N"),
        # A tail of one count is a power, whose slope does not vanish where theta is 0 or 1.
        **tails(
            f"n == 0 ? N * {_LOG_FAILURE} : log_inc_beta(N - n, n + 1.0, 1 - theta, theta)",
            "n == N - 1 ? N * log(theta) : log_inc_beta(n + 1.0, N - n, theta, 1 - theta)",
            below="n < 0",
            above="n >= N",
        ),
        rng="success_count_rng(N, theta)",
        conditions=in_cdfs(n=None),
        link=(2, "probability"),
        example=(3, 11, 0.3),
    ),
    Distribution(
        "binomial_logit",
        _SUCCESSES,
        (_TRIALS, Arg("alpha", FINITE)),
        ("lchoose(N, n)", f"min(n, N - n) * {_RARER} - N * log1p_exp({_RARER})"),
        support=("0", "N"),
        concave_in=(2,),
        example=(3, 11, -0.4),
    ),
    Distribution(
        "beta_binomial",
        Arg("n", type=INT),
        (_TRIALS, Arg("alpha", POSITIVE_FINITE), Arg("beta", POSITIVE_FINITE)),
        (
            "n >= 0 && n <= N ? lchoose(N, n) : 0.0",
            "log_gamma_ratio(alpha, n) + log_gamma_ratio(beta, N - n) - log_gamma_ratio(alpha + beta, N)",
        ),
        inside="n >= 0 && n <= N",
        support=("0", "N"),
        **tails(
            f"log_inv_logit({_BETA_BINOMIAL_ODDS})",
            f"log1m_inv_logit({_BETA_BINOMIAL_ODDS})",
            below="n < 0",
            above="n >= N",
        ),
        rng="success_count_rng(N, inv_logit(log_odds_rng(alpha, beta)))",
        unchecked_if_empty=EVERY_SUFFIX,
        example=(3, 11, 1.4, 2.5),
    ),
    # The beta-binomial mass of 0 to n, up to a factor that is the same when successes and failures swap.
    Definition(
        "log_polya_sum",
        ("n", "N", "a", "b"),
        listed("int, int, real, real -> real"),
        """
        real term = log_gamma_ratio(b, N);
        real total = term;
        for (k in 0:(n - 1)) {
          term += log((N - k) / (k + 1.0) * ((a + k) / (b + (N - k - 1))));
          total = log_sum_exp(total, term);
        }
        return total;
        """,
        private=True,
    ),
    Distribution(
        "hypergeometric",
        Arg(
            "n",
            Condition("x >= 0 && x <= a && x <= N && N - x <= b", "between max(0, N - b) and min(a, N)"),
            INT,
        ),
        (Arg("N", type=INT), Arg("a", type=INT), Arg("b", type=INT)),
        ("lchoose(a, n) + lchoose(b, N - n) - lchoose(1.0 * a + b, N)",),
        support=("max(0, N - b)", "min(a, N)"),
        rng="urn_count_rng(N, a, b)",
        conditions={
            "rng": {
                "N": Condition("x > 0 && x - a <= b", "between 1 and a + b"),
                "a": POSITIVE,
                "b": POSITIVE,
            }
        },
        signatures={"lpmf": listed("int, int, int, int -> real"), "rng": listed("int, int, int -> int")},
        example=(3, 7, 9, 11),
    ),
    Distribution(
        "discrete_range",
        Arg("n", type=INT),
        (Arg("low", type=INT), Arg("high", Condition("x >= low", "at least the lower end"), INT)),
        (f"-log({_RANGE})",),
        inside="n >= low && n <= high",
        support=("low", "high"),
        sliver=f"log(width / {_RANGE})",
        **tails(
            "log_share(1.0 + n - low, 1.0 * high - n)",
            "log_share(1.0 * high - n, 1.0 + n - low)",
            cdf=f"(1.0 + n - low) / {_RANGE}",
            below="n < low",
            above="n >= high",
        ),
        rng="integer_rng(low, high)",
        example=(3, -2, 7),
    ),
)
