# Usage: Rscript gamlss.R ROWS.csv NEW.csv LEVEL...
# It prints the seconds for a BCT model with four smooth parameters, and then each level's centiles.
arguments <- commandArgs(trailingOnly = TRUE)
suppressMessages(library(gamlss))
rows <- read.csv(arguments[1])
new <- read.csv(arguments[2])
seconds <- system.time(fit <- gamlss(y ~ pb(x), sigma.formula = ~ pb(x), nu.formula = ~ pb(x),
  tau.formula = ~ pb(x), family = BCT, data = rows, trace = FALSE))[["elapsed"]]
invisible(capture.output(law <- predictAll(fit, newdata = new, data = rows)))
for (level in as.numeric(arguments[-(1:2)])) {
  cat(seconds, qBCT(level, law$mu, law$sigma, law$nu, law$tau), "\n")
}
