# Usage: Rscript lmer.R ROWS.csv FORMULA REPEATS
# For each value of the column `table` it prints the median seconds, and the last term's error.
arguments <- commandArgs(trailingOnly = TRUE)
suppressMessages(library(lme4))
rows <- read.csv(arguments[1], stringsAsFactors = TRUE)
fit <- function(data) suppressWarnings(suppressMessages(lmer(as.formula(arguments[2]), data)))

invisible(lmer(Reaction ~ Days + (1 | Subject), sleepstudy))  # So that loading is not timed.
for (data in split(rows, rows$table)) {
  seconds <- c()
  for (k in seq_len(as.integer(arguments[3]))) {
    seconds[k] <- system.time(found <- fit(data))[["elapsed"]]
  }
  cat(median(seconds), tail(coef(summary(found))[, "Std. Error"], 1), "\n")
}
