# Usage: Rscript crq.R TABLES.csv FORMULA SUMMARY LEVEL...
# For each table it prints the seconds taken, the estimates level by level, and then their errors.
# Those need `summary`, which runs only if SUMMARY is TRUE.
arguments <- commandArgs(trailingOnly = TRUE)
suppressMessages({library(quantreg); library(survival)})
set.seed(1)  # For the resampling in `summary`.
rows <- read.csv(arguments[1])
formula <- as.formula(arguments[2])
levels <- as.numeric(arguments[-(1:3)])

for (table in split(rows, rows$table)) {
  seconds <- system.time(capture.output({
    fit <- crq(formula, data = table, method = "Portnoy")
    estimates <- coef(fit, levels)
    errors <- NA * estimates
    if (as.logical(arguments[3])) {
      errors <- sapply(summary(fit, levels), function(level) level$coefficients[, "Std Error"])
    }
  }))[["elapsed"]]
  cat(seconds, estimates, errors, "\n")
}
