# Usage: Rscript scam.R ROWS.csv GRID.csv BASIS
# For each value of the column `table`, it prints the fitted mean on the grid.
arguments <- commandArgs(trailingOnly = TRUE)
suppressMessages(library(scam))
grid <- read.csv(arguments[2])
rows <- read.csv(arguments[1])
for (one in split(rows, rows$table)) cat(predict(scam(y ~ s(x, bs = arguments[3]), data = one), grid), "\n")
