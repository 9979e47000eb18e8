# Seconds for each of several soap film fits to the rows in a CSV file: FILE RUNS FAMILY FITTER.
suppressMessages(library(mgcv))
arguments <- commandArgs(trailingOnly = TRUE)
data <- read.csv(arguments[1])
boundary <- list(setNames(fs.boundary(), c("x", "y")))
knots <- expand.grid(x = seq(-0.5, 3, by = 0.5), y = c(-0.6, -0.3, 0.3, 0.6))
model <- response ~ z1 + z2 + s(x, y, k = 30, bs = "so", xt = list(bnd = boundary))
family <- arguments[3]
method <- if (arguments[4] == "bam") "fREML" else if (family == "gaussian") "GCV.Cp" else "REML"
fit <- function() get(arguments[4])(model, get(family)(), data, knots = knots, method = method)
for (run in seq_len(as.integer(arguments[2]))) {
  cat(system.time(vcov(fit()))[["elapsed"]], "\n")
}
