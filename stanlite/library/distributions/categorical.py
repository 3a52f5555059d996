"""Choices among K outcomes: one at a time, and counted."""

from stanlite.library import guards
from stanlite.library.conditions import FINITE, NON_NEGATIVE, POSITIVE_FINITE
from stanlite.library.entries import Condition, Definition, Multivariate
from stanlite.library.signatures import listed
from stanlite.syntax.types import INT, VECTOR, Signature, Type

_CHOICES = listed("ints, vector -> real")
_COUNTS = listed("int[], vector -> real")
_DRAW = listed("vector -> int")
_DRAW_COUNTS = listed("vector, int -> int[]")
_FINITE_BETA = guards.each("beta", VECTOR, FINITE)
_POSITIVE_ALPHA = guards.each("alpha", VECTOR, POSITIVE_FINITE)
_TRIALS = guards.holds("N", NON_NEGATIVE)


def category_check(name: str, of: Type, count: str) -> str:
    return guards.each(
        name, of, Condition(f"x >= 1 && x <= {count}", "between 1 and the number of categories")
    )


def _counts_check(weights: str) -> str:
    return guards.same_length("n", weights) + guards.each("n", INT.array(), NON_NEGATIVE)


def _categorical(signature: Signature) -> str:
    checks = category_check("n", signature.params[0], "size(theta)") + "simplex_check(theta);"
    if not signature.params[0].rank:
        return f"{checks} return keeps(theta) ? log(theta[n]) : 0.0;"
    return f"""{checks}
        array[size(theta)] int counts = rep_array(0, size(theta));
        for (i in 1:size(n)) counts[n[i]] += 1;
        return keeps(theta) ? log_of_powers(counts, theta) : 0.0;
    """


def _categorical_logit(signature: Signature) -> str:
    value = (
        "size(n) == 0 ? 0.0 : sum(log_softmax(beta)[n])"
        if signature.params[0].rank
        else "beta[n] - log_sum_exp(beta)"
    )
    return f"""{category_check("n", signature.params[0], "size(beta)")} {_FINITE_BETA}
        return keeps(beta) ? ({value}) : 0.0;
    """


ENTRIES = (
    Multivariate("categorical", (INT, VECTOR), positive=(1,)),
    Multivariate("categorical_logit", (INT, VECTOR), concave_in=(1,)),
    Multivariate("multinomial_logit", (INT.array(), VECTOR), concave_in=(1,)),
    *(
        Multivariate(name, (INT.array(), VECTOR), positive=(1,))
        for name in ("multinomial", "dirichlet_multinomial")
    ),
    Definition("categorical_lpmf", ("n", "theta"), _CHOICES, _categorical),
    Definition("categorical_logit_lpmf", ("n", "beta"), _CHOICES, _categorical_logit),
    Definition(
        "categorical_rng", ("theta",), _DRAW, "simplex_check(theta); return weighted_choice_rng(theta);"
    ),
    Definition(
        "categorical_logit_rng",
        ("beta",),
        _DRAW,
        f"{guards.not_empty('beta')} {_FINITE_BETA} return weighted_choice_rng(exp(beta - max(beta)));",
    ),
    Definition(
        "multinomial_lpmf",
        ("n", "theta"),
        _COUNTS,
        f"""{_counts_check("theta")}
        simplex_check(theta);
        return (keeps() ? log_arrangements(n) : 0.0) + (keeps(theta) ? log_of_powers(n, theta) : 0.0);
        """,
    ),
    Definition(
        "multinomial_logit_lpmf",
        ("n", "beta"),
        _COUNTS,
        f"""{_counts_check("beta")} {_FINITE_BETA}
        real total = keeps() ? log_arrangements(n) : 0.0;
        if (keeps(beta)) {{
          real normaliser = log_sum_exp(beta);
          for (k in 1:size(n)) total += n[k] * (beta[k] - normaliser);
        }}
        return total;
        """,
    ),
    Definition(
        "dirichlet_multinomial_lpmf",
        ("n", "alpha"),
        _COUNTS,
        f"""{_counts_check("alpha")} {_POSITIVE_ALPHA}
        real total = 0;
        if (keeps(alpha) && sum(n) > 0) {{
          total += lbeta(sum(alpha), sum(n)) + (keeps() ? log(sum(n)) : 0.0);
          for (k in 1:size(n))
            if (n[k] > 0) total -= lbeta(alpha[k], n[k]) + (keeps() ? log(n[k]) : 0.0);
        }}
        return total;
        """,
    ),
    Definition(
        "multinomial_rng",
        ("theta", "N"),
        _DRAW_COUNTS,
        f"simplex_check(theta); {_TRIALS} return weighted_counts_rng(theta, N);",
    ),
    Definition(
        "multinomial_logit_rng",
        ("beta", "N"),
        _DRAW_COUNTS,
        f"""{guards.not_empty("beta")} {_FINITE_BETA} {_TRIALS}
        return weighted_counts_rng(exp(beta - max(beta)), N);
        """,
    ),
    Definition(
        "dirichlet_multinomial_rng",
        ("alpha", "N"),
        _DRAW_COUNTS,
        f"""{guards.not_empty("alpha")} {_POSITIVE_ALPHA} {_TRIALS}
        vector[size(alpha)] logs;
        for (k in 1:size(alpha)) logs[k] = log_standard_gamma_rng(alpha[k]);
        return weighted_counts_rng(exp(logs - max(logs)), N);
        """,
    ),
    Definition(
        "log_of_powers",
        ("n", "theta"),
        _COUNTS,
        """
        real total = 0;
        for (k in 1:size(n)) total += n[k] == 0 ? 0.0 : n[k] * log(theta[k]);
        return total;
        """,
        private=True,
    ),
    Definition(
        "log_arrangements",
        ("n",),
        listed("int[] -> real"),
        """
        real total = lgamma_positive(sum(n) + 1.0);
        for (k in 1:size(n)) total -= lgamma_positive(n[k] + 1.0);
        return total;
        """,
        private=True,
    ),
    # Weights need not add up to 1, and an outcome of weight 0 is never drawn.
    Definition(
        "weighted_choice_rng",
        ("weights",),
        _DRAW,
        """
        real left = standard_uniform_rng() * sum(weights);
        int choice = 1;
        for (k in 1:size(weights)) {
          if (left > 0 && weights[k] > 0) choice = k;
          left -= weights[k];
        }
        return choice;
        """,
        private=True,
    ),
    Definition(
        "weighted_counts_rng",
        ("weights", "N"),
        _DRAW_COUNTS,
        """
        vector[size(weights)] so_far = cumulative_sum(weights);
        array[size(weights)] int counts;
        int left = N;
        for (back in 1:size(weights)) {
          int k = size(weights) + 1 - back;
          counts[k] = success_count_rng(left, weights[k] / so_far[k]);
          left -= counts[k];
        }
        return counts;
        """,
        private=True,
    ),
)
