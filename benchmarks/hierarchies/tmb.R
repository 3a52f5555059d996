# Rscript tmb.R NAME DATA.json, in a folder that holds NAME.cpp
# The last line is JSON: the CPU seconds of the compiles and of a fit, and the log evidence.
# TMB's own library is compiled only by the first run in a folder.
suppressPackageStartupMessages(library(TMB))
arguments <- commandArgs(trailingOnly = TRUE)
name <- arguments[1]
data <- jsonlite::fromJSON(arguments[2])
starts <- switch(name,
  stochastic_volatility = list(mu = 0, logit_phi = 2, log_sigma = -1, field = numeric(data$T)),
  poisson_series = list(mu = 0, logit_rho = 0, log_sigma = -1, field = numeric(data$T)),
  binary_slopes = list(b = 0, intercept = 0, log_sd = c(0, 0), atanh_rho = 0, field = matrix(0, 2, data$N_1))
)

cpu_seconds <- function(work) sum(system.time(work)[c("user.self", "sys.self", "user.child", "sys.child")])

log_evidence <- function() {
  # Each inner problem is convex, so Newton's method needs no search.
  objective <- MakeADFun(data, starts, random = "field", DLL = name, silent = TRUE,
                         inner.control = list(maxit = 1000, smartsearch = FALSE))
  optimum <- nlminb(objective$par, objective$fn, objective$gr)
  stopifnot(optimum$convergence == 0)
  hessian <- optimHess(optimum$par, objective$fn, objective$gr)
  -optimum$objective - sum(log(diag(chol(hessian / (2 * pi)))))
}

build <- function(files) {
  cpu_seconds(compile(files, flags = "-O3 -march=native -w", framework = "TMBad", safebounds = FALSE,
                      safeunload = FALSE, libinit = FALSE, libtmb = FALSE))
}

library_seconds <- 0
if (!file.exists("TMB.o")) {
  precompile(all = FALSE, trace = FALSE, get.header = TRUE)  # No template uses an atomic function.
  library_seconds <- build("TMB.cpp")
}
compile_seconds <- build(c(paste0(name, ".cpp"), "TMB.cpp"))
dyn.load(dynlib(name))
estimate <- log_evidence()  # The first fit loads R's code.
fit_seconds <- median(sapply(1:5, function(i) cpu_seconds(log_evidence())))
cat(sprintf('\n{"library_seconds": %.3f, "compile_seconds": %.3f, "fit_seconds": %.4f, "log_evidence": %.6f}\n',
            library_seconds, compile_seconds, fit_seconds, estimate))
