# Usage: Rscript bam.R ROWS.csv FORMULA
# It prints the median seconds of five fits of the mean, after one that is not timed.
arguments <- commandArgs(trailingOnly = TRUE)
suppressMessages(library(mgcv))
rows <- read.csv(arguments[1])
fit <- function() bam(as.formula(arguments[2]), data = rows, discrete = TRUE)
cat(median(replicate(6, system.time(fit())[["elapsed"]])[-1]))
