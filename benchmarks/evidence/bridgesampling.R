# Rscript bridgesampling.R PROGRAM.stan DATA.R COMPILED.rds SEEDS FIRST
# For each seed, prints the log integral, and the wall and CPU seconds that sampling and bridging took.
# FIRST is the first seed: 0 is a run that loads the code and is not printed.
suppressPackageStartupMessages({
  library(rstan)
  library(bridgesampling)
})
arguments <- commandArgs(trailingOnly = TRUE)
if (!file.exists(arguments[3])) saveRDS(stan_model(arguments[1]), arguments[3])
model <- readRDS(arguments[3])
data <- read_rdump(arguments[2])
for (seed in as.integer(arguments[5]):as.integer(arguments[4])) {
  set.seed(seed)
  seconds <- system.time(suppressWarnings({
    fit <- sampling(model, data, chains = 4, iter = 2000, seed = seed, refresh = 0, cores = 1)
    estimate <- bridge_sampler(fit, silent = TRUE)$logml
  }))
  cpu <- seconds[["user.self"]] + seconds[["sys.self"]]
  if (seed > 0) cat(sprintf("result %.10f %.4f %.4f\n", estimate, seconds[["elapsed"]], cpu))
}
