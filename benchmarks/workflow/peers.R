# Called by peers.py with a JSON file of inputs, and prints JSON.
suppressMessages({library(BayesFactor); library(bayestestR); library(jsonlite)})
given <- fromJSON(commandArgs(TRUE)[1])
set.seed(1)
quiet <- function(x) suppressWarnings(suppressMessages(x))
first <- function(found) list(log_bayes_factor = found@bayesFactor$bf[1], error = found@bayesFactor$error[1])

# Exact draws from the prior and the posterior cost it nothing. Their number doubles until it is as slow as stanlite.
savage_dickey <- function(case) {
  run <- function(n) {
    posterior <- case$mean + case$sd * rnorm(n)
    prior <- rnorm(n)
    seconds <- system.time(found <- quiet(bayesfactor_parameters(posterior, prior, null = 0, verbose = FALSE)))[["elapsed"]]
    c(-found$log_BF, seconds)
  }
  n <- 4000
  run(n)
  while (run(n)[2] < case$seconds) n <- 2 * n
  runs <- replicate(given$seeds, run(n))
  list(draws = n, values = runs[1, ], seconds = median(runs[2, ]))
}

predictors <- data.frame(given$regression$X, y = given$regression$y)
groups <- data.frame(y = given$anova$y, group = factor(given$anova$group))
cat(toJSON(list(
  `t test` = first(ttestBF(given$t$y)),
  `t test, one-sided` = first(ttestBF(given$t$y, nullInterval = c(0, Inf))),
  regression = first(lmBF(y ~ X1 + X2 + X3, predictors, progress = FALSE)),
  anova = first(anovaBF(y ~ group, groups, progress = FALSE)),
  savage_dickey = lapply(given$effects, savage_dickey)
), auto_unbox = TRUE, digits = NA))
