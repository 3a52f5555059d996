# Rscript bridgesampling.R PROGRAM.stan DATA.R COMPILED.rds SEEDS
# For each seed, prints the log integral and the seconds that sampling and bridging took.
suppressPackageStartupMessages({
  library(rstan)
  library(bridgesampling)
})
arguments <- commandArgs(trailingOnly = TRUE)
if (!file.exists(arguments[3])) saveRDS(stan_model(arguments[1]), arguments[3])
model <- readRDS(arguments[3])
data <- read_rdump(arguments[2])
for (seed in seq(0, length.out = as.integer(arguments[4]) + 1)) {
  set.seed(seed)
  seconds <- system.time(suppressWarnings({
    fit <- sampling(model, data, chains = 4, iter = 2000, seed = seed, refresh = 0, cores = 1)
    estimate <- bridge_sampler(fit, silent = TRUE)$logml
  }))[["elapsed"]]
  if (seed > 0) cat(sprintf("result %.10f %.4f\n", estimate, seconds))  # The first run loads the code.
}
