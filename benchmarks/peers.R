# Usage: Rscript peers.R TASK FILE ROWS ARGUMENT...
# FILE holds doubles: the response, and then each column of the design.
arguments <- commandArgs(trailingOnly = TRUE)
numbers <- as.numeric(arguments[-(1:2)])
rows <- matrix(readBin(arguments[2], "double", file.size(arguments[2]) / 8), numbers[1])
y <- rows[, 1]
X <- rows[, -1, drop = FALSE]
tau <- numbers[2]
set.seed(1)

# Seconds, and then the draws.
mcmcpack <- function(draws = numbers[3], chains = numbers[4]) {
  loadNamespace("MCMCpack")
  chain <- function(seed) {
    MCMCpack::MCMCquantreg(y ~ X - 1, tau = tau, burnin = draws %/% 10, mcmc = draws, seed = seed)
  }
  time <- system.time(result <- parallel::mclapply(seq_len(chains), chain, mc.cores = chains))
  c(time[["elapsed"]], unlist(result))
}

# The median time of up to three calls.
seconds <- function(task) {
  loadNamespace("quantreg")
  times <- NULL
  while (length(times) < 3 && sum(times) < 10) times <- c(times, system.time(task())[["elapsed"]])
  median(times)
}

# Seconds, for one level or, in the last four, for every level given.
pfn <- function() seconds(function() quantreg::rq(y ~ X - 1, tau, method = "pfn"))
pfnb <- function() seconds(function() quantreg::rq(y ~ X - 1, numbers[-1], method = "pfnb"))
nid <- function() seconds(function() {
  for (level in numbers[-1]) summary(quantreg::rq(y ~ X - 1, level), se = "nid")
})
bootstrap <- function() seconds(function() {
  for (level in numbers[-1]) quantreg::boot.rq(X, y, level, R = 200, bsmethod = "wxy")
})
pairs <- function() seconds(function() {  # Its default bootstrap, or the quicker one for many rows.
  method <- if (length(y) > 5000) "pxy" else "xy"
  for (level in numbers[-1]) {
    fit <- quantreg::rq(y ~ X - 1, level, method = if (length(y) > 5000) "fn" else "br")
    summary(fit, se = "boot", R = 200, bsmethod = method)
  }
})

# For each of some equal slices of the rows: estimates, and errors by "nid" and by the bootstrap.
errors <- function(resamples = numbers[3], slices = numbers[4]) {
  one <- function(i) {
    large <- length(i) > 2000
    fit <- quantreg::rq(y[i] ~ X[i, ] - 1, tau, method = if (large) "fn" else "br")
    se <- function(...) tryCatch(summary(fit, ...)$coefficients[, 2], error = function(e) NaN * coef(fit))
    method <- if (large) "pxy" else "xy"
    boot <- if (resamples) se(se = "boot", R = resamples, bsmethod = method) else NaN * coef(fit)
    c(coef(fit), se(se = "nid"), boot)
  }
  unlist(lapply(split(seq_along(y), rep(seq_len(slices), each = length(y) / slices)), one))
}

cat(suppressMessages(suppressWarnings(get(arguments[1])())), sep = "\n")
