# Rscript quantreg_censored.R writes the two files beside it: censored data, and crq's fits of it.
suppressMessages({ library(quantreg); library(survival) })
set.seed(26)
n <- 240
data <- data.frame(x0 = round(rnorm(n), 4), x1 = rbinom(n, 1, 0.4), x2 = round(rexp(n), 4))
data$w <- round(runif(n, 0.3, 2), 4)
latent <- 1 + data$x0 - data$x1 + (1 + data$x2 / 3) * rlogis(n) / 2
stop <- 1.6 + 0.6 * data$x0 + rnorm(n)
data$time <- round(pmin(latent, stop), 6)
data$event <- as.integer(latent < stop)
data$hours <- round(pmax(latent, 0), 6)
data$cap <- round(stop, 6)
write.csv(data, "quantreg_censored.csv", row.names = FALSE)

# pqreg's steps between these levels add (t - s) / (1 - s) to the hazard. On this grid, so do crq's.
levels <- c(0, 0.01 / 2^(4:1), seq(0.01, 0.6, 0.01))
grid <- 1 - exp(-cumsum(c(0, diff(levels) / (1 - head(levels, -1)))))
fit <- crq(Surv(time, event) ~ x0 + x1 + x2, data = data, method = "PengHuang", grid = grid)
# Column k is the fit after k steps, though crq labels it by the level at which that step began.
steps <- 5:64
rows <- data.frame(method = "PengHuang", tau = (steps - 4) / 100, t(fit$sol[2:5, steps]))
for (tau in c(0.5, 0.6, 0.75)) {
  fit <- crq(Curv(hours, rep(0, n), ctype = "left") ~ x0 + x1 + x2, data = data, tau = tau, method = "Powell")
  rows[nrow(rows) + 1, ] <- c(list("Powell", tau), as.list(coef(fit)))
}
colnames(rows)[3] <- "Intercept"
write.csv(rows, "quantreg_censored_fits.csv", row.names = FALSE)
