# Seconds for a call to mgcv, and its linear predictor: ROWS CALL NEW_ROWS OUT.
suppressMessages(library(mgcv))
arguments <- commandArgs(trailingOnly = TRUE)
data <- read.csv(arguments[1], stringsAsFactors = TRUE)
cat(system.time(fit <- eval(parse(text = arguments[2])))[["elapsed"]])
write(predict(fit, read.csv(arguments[3], stringsAsFactors = TRUE)), arguments[4], 1)
