# Rscript censoring.R METHOD TAU STEP FILE... prints a line for each file: crq's CPU seconds, and its
# coefficients at TAU. A file has the response, then its event or its lower limit, then predictors.
# A STEP of 0 is Peng and Huang's default grid.
suppressMessages({ library(quantreg); library(survival) })
args <- commandArgs(trailingOnly = TRUE)
tau <- as.numeric(args[2])
step <- as.numeric(args[3])
fit <- function(y, mark, X) {
  if (args[1] == "Powell") {
    return(coef(crq(Curv(y, mark, ctype = "left") ~ X, tau = tau, method = "Powell")))
  }
  found <- if (step > 0) {
    crq(Surv(y, mark) ~ X, method = "PengHuang", grid = seq(0, tau + 2 * step, step))
  } else {
    crq(Surv(y, mark) ~ X, method = "PengHuang")
  }
  coef(found, taus = tau)
}
for (file in args[-(1:3)]) {
  data <- as.matrix(read.csv(file))
  coefs <- rep(NaN, ncol(data) - 1)
  time <- system.time(try(
    coefs <- suppressWarnings(fit(data[, 1], data[, 2], data[, -(1:2), drop = FALSE])),
    silent = TRUE
  ))
  cat(sprintf("%.17g", c(time[["user.self"]], coefs)), "\n")
}
