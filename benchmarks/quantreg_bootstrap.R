# Usage: Rscript quantreg_bootstrap.R ROWS.csv OUT.csv REPLICATES LEVEL...
# ROWS.csv holds the response and then the design. OUT.csv gets quantreg's estimates and the
# standard errors of its pairs bootstrap.
suppressMessages(library(quantreg))
arguments <- commandArgs(trailingOnly = TRUE)
rows <- as.matrix(read.csv(arguments[1]))
y <- rows[, 1]
X <- rows[, -1, drop = FALSE]
set.seed(1)
at_level <- function(tau) {
  method <- if (length(y) > 2000) "pxy" else "xy"
  draws <- boot.rq(X, y, tau, R = as.integer(arguments[3]), bsmethod = method, coef = coef(rq.fit(X, y, tau)))$B
  data.frame(estimate = coef(rq.fit(X, y, tau)), se = apply(draws, 2, sd))
}
results <- suppressWarnings(lapply(as.numeric(arguments[-(1:3)]), at_level))
write.csv(do.call(rbind, results), arguments[2], row.names = FALSE)
