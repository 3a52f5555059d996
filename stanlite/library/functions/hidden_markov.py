"""Hidden Markov models. `log_omega` has a row for each state and a column for each time."""

from stanlite.library import guards
from stanlite.library.entries import Definition, Expansion, Primitive
from stanlite.library.signatures import listed
from stanlite.syntax.types import INT, MATRIX, REAL, VECTOR
from stanlite_runtime.linalg import markov

_MODEL = {"log_omega": MATRIX, "Gamma": MATRIX, "rho": VECTOR}
_SCRATCH = "(3 * rows(log_omega) + 1) * cols(log_omega)"
_CHECKS = f"""
    {guards.same_size("size(rho)", "the size of rho", "rows(log_omega)", "the rows of log_omega")}
    {guards.square("Gamma")} {guards.multipliable("Gamma", "log_omega")} {guards.not_empty("log_omega")}
    if (!(abs(sum(rho) - 1) <= {guards.TOLERANCE} && min(rho) >= 0)) reject("rho is not a simplex");
    for (i in 1:rows(Gamma))
      if (!(abs(sum(Gamma[i]) - 1) <= {guards.TOLERANCE} && min(Gamma[i]) >= 0))
        reject("row ", i, " of Gamma is not a simplex");
"""

_FILTER = """
    int k = rows(log_omega);
    vector[k] predicted = rho;
    vector[k] joint;
    real total = 0;
    for (t in 1:cols(log_omega)) {
      real top = detach(max(log_omega[ : , t]));
      joint = predicted .* exp(log_omega[ : , t] - top);
      real mass = sum(joint);
      total += top + log(mass);
      for (j in 1:k) predicted[j] = sum(Gamma[ : , j] .* joint) / mass;
    }
    return total;
"""

_PATH = """
    int n = cols(log_omega);
    matrix[rows(log_omega), n] filtered = markov_states(log_omega, Gamma, rho, 0);
    if (is_nan(filtered[1, n])) reject("no path of states has a positive, finite density");
    array[n] int path;
    path[n] = weighted_choice_rng(filtered[ : , n]);
    for (back in 1:(n - 1))
      path[n - back] = weighted_choice_rng(filtered[ : , n - back] .* Gamma[ : , path[n - back + 1]]);
    return path;
"""


def _of_model(name: str, result: str, body: str) -> Definition:
    return Definition(name, tuple(_MODEL), listed(f"matrix, matrix, vector -> {result}"), _CHECKS + body)


ENTRIES = (
    Primitive(
        "markov_marginal",
        _MODEL,
        REAL,
        (),
        markov.marginal_forward,
        markov.marginal_reverse,
        _SCRATCH,
        private=True,
        expansion=Expansion(tuple(_MODEL), _FILTER),
    ),
    Primitive(
        "markov_states",
        _MODEL | {"smoothed": INT},
        MATRIX,
        ("rows(log_omega)", "cols(log_omega)"),
        markov.states_forward,
        scratch=_SCRATCH,
        private=True,
    ),
    _of_model("hmm_marginal", "real", "return markov_marginal(log_omega, Gamma, rho);"),
    _of_model("hmm_hidden_state_prob", "matrix", "return markov_states(log_omega, Gamma, rho, 1);"),
    _of_model("hmm_latent_rng", "int[]", _PATH),
)
