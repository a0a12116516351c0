# Usage: Rscript qgam.R ROWS.csv GRID.csv FORMULA LEVEL...
# For each level it prints the seconds taken, and then the estimates and errors on the grid.
arguments <- commandArgs(trailingOnly = TRUE)
suppressMessages(library(qgam))
rows <- read.csv(arguments[1])
grid <- read.csv(arguments[2])
levels <- as.numeric(arguments[-(1:3)])
fit <- function(data, level) qgam(as.formula(arguments[3]), data = data, qu = level)

invisible(capture.output(fit(head(rows, 200), 0.5)))  # So that loading is not timed.
for (level in levels) {
  seconds <- system.time(capture.output(found <- fit(rows, level)))[["elapsed"]]
  predicted <- predict(found, grid, se.fit = TRUE)
  cat(seconds, predicted$fit, predicted$se.fit, "\n")
}
