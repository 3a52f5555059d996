"""What random programs are made of.

A type is its words, such as `array K vector 2`; `pair n` and `nest n` are tuples. In a form, `$(type)` is an
expression of that type and `@(type)` a place to assign to. `n` and `m` are the sizes of the wanted type; `k`
is any other size, and `p` one that is not zero. The forms keep values moderate, and inside each domain.
"""


def _forms(text):
    return [form.strip() for line in text.strip().splitlines() for form in line.split(" ¦ ")]


EXPRESSIONS = {
    "bool": _forms("""
        ($(real) > 0.137) ¦ ($(real) <= -0.219) ¦ ($(real) < 0.613) ¦ ($(int) == $(int)) ¦ ($(int) != $(int))
        ($(int) < $(int)) ¦ ($(int) >= 2) ¦ ($(bool) && $(bool)) ¦ ($(bool) || $(bool)) ¦ (!$(bool))
        ($(int) < $(int) < $(int)) ¦ ($(int) && $(bool)) ¦ (!$(int))
    """),
    "int": _forms("""
        ($(int) + $(int)) ¦ ($(int) - $(int)) ¦ (($(int) * $(int)) % 7) ¦ ($(int) %/% 2) ¦ ($(int) % $(index 3))
        (-$(int)) ¦ abs($(int)) ¦ $(bool) ¦ min($(int), $(int)) ¦ max($(array p int)) ¦ sum($(array k int))
        size($(vector k)) ¦ num_elements($(matrix k p)) ¦ cols($(matrix p k)) ¦ size($(array k vector p))
        int_step($(int)) ¦ ($(bool) - $(bool))
    """),
    "real": _forms("""
        ($(real) + $(real)) ¦ ($(real) - $(real)) ¦ ($(real) * $(real)) ¦ ($(real) * $(real)) ¦ (-$(real))
        ($(real) / $(positive)) ¦ (0.3 * $(int)) ¦ ($(int) - $(real)) ¦ sin($(real)) ¦ tanh($(real))
        log($(positive)) ¦ sqrt($(positive)) ¦ log1p_exp($(real)) ¦ ($(positive) ^ sin($(real))) ¦ (cos($(real)) ^ 2)
        fmax($(real), 0.071) ¦ abs($(real) + 0.013) ¦ log_sum_exp($(real), $(real)) ¦ fma($(real), 0.4, $(real))
        sum($(vector k)) ¦ sum($(matrix k p)) ¦ sum($(array k real)) ¦ mean($(row_vector p)) ¦ prod(cos($(vector k)))
        dot_product($(vector k), $(vector k)) ¦ ($(row_vector p) * $(vector p)) ¦ dot_self(sin($(vector k)))
        log_sum_exp($(vector p)) ¦ max($(vector p)) ¦ trace($(matrix p p)) ¦ ($(vector p))[$(index p)]
        ($(matrix p p))[$(index p), $(index p)] ¦ get_real($(complex)) ¦ get_imag($(complex)) ¦ ($(pair k)).1
        (0.1 * normal_lpdf($(vector k) | $(real), $(positive))) ¦ log_mix($(chance), $(real), $(real))
        log_determinant(add_diag(tcrossprod($(matrix p p)), 1.0))
    """),
    "positive": _forms("exp(sin($(real))) ¦ (0.7 + square(tanh($(real)))) ¦ (1.5 + cos($(real))) ¦ 1.3"),
    "chance": _forms("inv_logit(sin($(real))) ¦ 0.3"),
    "complex": _forms("""
        to_complex($(real), $(real)) ¦ ($(complex) + $(complex)) ¦ ($(complex) * $(complex)) ¦ ($(real) - $(complex))
        ($(complex) / to_complex($(positive), $(real))) ¦ conj($(complex)) ¦ (-$(complex)) ¦ ($(real) * 0.5i)
        sum($(complex_vector k)) ¦ exp(to_complex(sin($(real)), $(real)))
    """),
    "complex_vector": _forms("""
        to_complex($(vector n), $(vector n)) ¦ ($(complex_vector n) + $(complex_vector n))
        ($(complex) * $(complex_vector n)) ¦ ($(complex_vector n) .* $(complex_vector n))
    """),
    "vector": _forms("""
        ($(vector n) + $(vector n)) ¦ ($(vector n) - $(real)) ¦ ($(real) * $(vector n)) ¦ (-$(vector n))
        ($(vector n) .* $(vector n)) ¦ ($(vector n) ./ (1.5 + cos($(vector n)))) ¦ ($(vector n) / $(positive))
        sin($(vector n)) ¦ inv_logit($(vector n)) ¦ ($(matrix n p) * $(vector p)) ¦ ($(row_vector n))'
        rep_vector($(real), $(n)) ¦ to_vector($(array n real)) ¦ cumulative_sum(sin($(vector n)))
        reverse($(vector n)) ¦ col($(matrix n p), $(index p)) ¦ get_imag($(complex_vector n)) ¦ ($(pair n)).2
        head(append_row($(vector k), $(vector n)), $(n)) ¦ tail(append_row($(vector n), $(real)), $(n))
        rows_dot_self(sin($(matrix n p))) ¦ to_vector($(array n int))
    """),
    "row_vector": _forms("""
        ($(vector n))' ¦ ($(row_vector n) - $(row_vector n)) ¦ ($(row_vector n) * $(real)) ¦ tanh($(row_vector n))
        ($(row_vector p) * $(matrix p n)) ¦ row($(matrix p n), $(index p)) ¦ rep_row_vector($(real), $(n))
    """),
    "matrix": _forms("""
        ($(matrix n m) + $(matrix n m)) ¦ ($(matrix n m) .* $(matrix n m)) ¦ ($(real) * $(matrix n m))
        ($(matrix m n))' ¦ ($(matrix n p) * $(matrix p m)) ¦ ($(vector n) * $(row_vector m)) ¦ sin($(matrix n m))
        rep_matrix($(vector n), $(m)) ¦ rep_matrix($(row_vector m), $(n)) ¦ to_matrix($(matrix m n), $(n), $(m))
        diag_pre_multiply($(vector n), $(matrix n m))
    """),
}

STATEMENTS = _forms("""
    @(real) += $(real); ¦ @(real) += $(real); ¦ @(real) -= $(real); ¦ @(real) *= cos($(real)); ¦ @(real) = $(int);
    @(real) /= $(positive); ¦ @(real) = sin($(real)); ¦ @(int) = $(int) % 5; ¦ @(int) += $(bool);
    @(vector k) += sin($(vector k)); ¦ @(vector k) .*= cos($(vector k)); ¦ @(vector k) *= sin($(real));
    @(row_vector p) *= 0.4 * sin($(matrix p p)); ¦ @(matrix k p) -= $(real); ¦ @(complex) *= 0.6 + 0.7i;
    @(complex) = $(real); ¦ @(array k real) = $(array k int);
""")

TERMS = _forms("""
    target += $(real); ¦ target += $(real); ¦ target += $(vector k); ¦ target += $(matrix k p);
    target += $(array k real); ¦ target += $(int); ¦ $(real) ~ normal($(real), $(positive));
    $(vector k) ~ normal($(vector k), $(positive)); ¦ $(array k real) ~ student_t(4, $(real), $(positive));
    target += cauchy_lupdf($(row_vector k) | $(real), $(positive)); ¦ $(positive) ~ gamma($(positive), $(positive));
    target += lognormal_lpdf($(positive) | $(real), $(positive)); ¦ $(bool) ~ bernoulli_logit($(real));
    $(index 3) ~ poisson($(positive)); ¦ $(index p) ~ categorical_logit($(vector p));
    $(positive) ~ logistic(sin($(real)), $(positive)) T[0.1, ]; ¦ $(index 3) ~ poisson($(positive)) T[1, 4];
    sin($(vector p)) ~ cauchy($(real), $(positive)) T[-2, 1 + $(positive)];
    sin($(vector p)) ~ logistic(sin($(vector p)), $(positive)) T[, 2]; ¦ target += 0.01 * target();
""")

# With the type of the value. `$(lower)` and `$(upper)` may depend on earlier parameters.
PARAMETERS = [
    form.split(" : ")
    for form in _forms("""
        real : real ¦ real<lower=$(lower)> : real ¦ real<upper=$(upper)> : real ¦ complex : complex
        real<lower=$(lower), upper=$(upper)> : real ¦ real<offset=$(lower), multiplier=$(upper)> : real
        vector[$(k)] : vector k ¦ vector<lower=$(lower)>[$(k)] : vector k ¦ row_vector<upper=1>[$(k)] : row_vector k
        vector<lower=(sin($(vector k))), upper=2>[$(k)] : vector k ¦ matrix[$(k), $(p)] : matrix k p
        vector<multiplier=(exp(sin($(vector k))))>[$(k)] : vector k ¦ complex_vector[$(k)] : complex_vector k
        array[$(k)] real<lower=0, upper=1> : array k real ¦ array[$(k)] vector[$(p)] : array k vector p
        array[2, $(p)] real : array 2 array p real ¦ array[2] matrix<lower=0>[$(p), 2] : array 2 matrix p 2
        simplex[$(p)] : vector p ¦ array[$(k)] simplex[$(p)] : array k vector p ¦ unit_vector[$(p)] : vector p
        ordered[$(k)] : vector k ¦ positive_ordered[$(p)] : vector p ¦ sum_to_zero_vector[$(p)] : vector p
        sum_to_zero_matrix[$(p), 3] : matrix p 3 ¦ cov_matrix[$(p)] : matrix p p ¦ corr_matrix[$(p)] : matrix p p
        cholesky_factor_corr[$(p)] : matrix p p ¦ cholesky_factor_cov[$(p)] : matrix p p
        cholesky_factor_cov[3, 2] : matrix 3 2 ¦ row_stochastic_matrix[$(p), 2] : matrix p 2
        column_stochastic_matrix[3, $(p)] : matrix 3 p ¦ tuple(real<lower=0>, simplex[$(p)]) : pair p
        array[2] tuple(real, vector<upper=0>[$(k)]) : array 2 pair k
    """)
]

TYPES = _forms("""
    real ¦ real ¦ real ¦ int ¦ int ¦ complex ¦ vector k ¦ vector k ¦ vector p ¦ row_vector k ¦ matrix k p ¦ matrix p p
    complex_vector k ¦ array k real ¦ array k int ¦ array k vector p ¦ array p array 2 real ¦ array 2 matrix p 2
    pair k ¦ nest p ¦ array p pair 2 ¦ array 2 complex
""")

# Of a linear predictor. `#` is the row: `[n]` in a loop, and nothing in the vectorised form.
PREDICTORS = _forms("""
    ALPHA ¦ ALPHA ¦ EFFECTS[g#] ¦ EFFECTS[g#] ¦ SLOPE * x# ¦ SLOPE * dose# ¦ X# * BETA ¦ X# * BETA ¦ D# * BETA
    EFFECTS[g#] .* x# ¦ 0.3 * x# ¦ (x# - ALPHA) * SLOPE ¦ (X# * BETA) .* dose# ¦ x# / SIGMA ¦ SLOPE * x# .* dose#
    -BETA[h#] ¦ log(w#) ¦ exp(SLOPE * dose#) ¦ (x# + ALPHA) .* (dose# - SLOPE) ¦ EFFECTS[g#] .* BETA[h#]
    SLOPE * (D# * BETA) ¦ SLOPE ./ w# ¦ (ALPHA + x#) ./ w# ¦ sin(x#) * ALPHA
""")
SCALES = _forms("SIGMA ¦ SIGMA ¦ SIGMA ¦ 1.5 ¦ exp(EFFECTS[g#]) ¦ SIGMA * w# ¦ sqrt(square(SIGMA) + w#)")
LIKELIHOODS = _forms("""
    y# ~ normal(MEAN, SCALE); ¦ y# ~ normal(MEAN, SCALE); ¦ target += normal_lpdf(y# | MEAN, SCALE);
    w# ~ lognormal(MEAN, SCALE); ¦ y# ~ student_t(5, MEAN, SCALE); ¦ hit# ~ bernoulli_logit(MEAN);
    count# ~ poisson_log(0.3 * (MEAN)); ¦ target += binomial_logit_lpmf(count# | 9, MEAN);
    count# ~ neg_binomial_2_log(0.3 * (MEAN), SCALE); ¦ target += -0.5 * square(y# - (MEAN)) / SIGMA;
    (y# - (MEAN)) ./ (SCALE) ~ std_normal();
""")
ROW_LIKELIHOODS = _forms("""
    target += w[n] * normal_lpdf(y[n] | MEAN, SCALE); ¦ y[n] ~ cauchy(MEAN, SCALE) T[-20, ];
    target += log_mix(inv_logit(ALPHA), normal_lpdf(y[n] | MEAN, SCALE), normal_lpdf(y[n] | SLOPE, 2));
    if (hit[n]) y[n] ~ normal(MEAN, SCALE); else target += logistic_lccdf(dose[n] | MEAN, SCALE);
    if (x[n] > ALPHA) y[n] ~ normal(MEAN, SCALE); else target += lgamma(w[n] + 1) * SLOPE;
    if (SLOPE > 0) count[n] ~ poisson_log(sin(MEAN)); else y[n] ~ normal(log(w[n]) * ALPHA, SCALE);
    if (count[n] == 0) target += log_sum_exp(ALPHA, -exp(sin(MEAN))); else count[n] ~ poisson_log(sin(MEAN));
    if (n > 1) y[n] ~ normal(MEAN + SLOPE * y[n - 1], SCALE); ¦ { if (!hit[n]) continue; y[n] ~ normal(MEAN, SCALE); }
    { real r = y[n] - (MEAN); target += -r * r * (hit[n] ? SIGMA : 0.5) + r; }
    { real m = MEAN; if (g[n] == 1) m += SLOPE; y[n] ~ normal(m, SCALE); }
    for (j in 1:2) y[n] ~ normal(MEAN + BETA[j], SCALE); ¦ target += -(y[n] - (MEAN)) ^ 2 * (x[n] + ALPHA) ^ 2 / 50;
""")
