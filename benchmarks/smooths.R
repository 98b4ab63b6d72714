# Rscript smooths.R FORMULA TAU FILE... prints a line for each file: qgam's CPU seconds on the rows
# that are not held_out, and its predictions for those that are.
suppressMessages(library(qgam))
args <- commandArgs(trailingOnly = TRUE)
for (file in args[-(1:2)]) {
  data <- read.csv(file)
  held_out <- data$held_out == 1
  predicted <- rep(NaN, sum(held_out))
  time <- system.time(capture.output(fit <- try(
    suppressWarnings(qgam(as.formula(args[1]), data[!held_out, ], qu = as.numeric(args[2]))),
    silent = TRUE
  )))
  if (!inherits(fit, "try-error")) predicted <- predict(fit, data[held_out, ])
  cat(sprintf("%.17g", c(time[["user.self"]], predicted)), "\n")
}
