# Rscript quantreg_panels.R writes the two files beside it: a panel, and quantreg's sparse fits of it.
library(quantreg)
set.seed(14)
data <- expand.grid(year = 1:5, firm = 1:40)
data <- data[runif(nrow(data)) < 0.85, ]
effect <- rnorm(40)[data$firm]
data$x0 <- round(rnorm(nrow(data)) + effect, 4)
data$x1 <- round(rnorm(nrow(data)), 4)
data$w <- round(rexp(nrow(data)) + 0.1, 4)
data$y <- round(2 * effect + data$year / 3 + data$x0 - data$x1 + rt(nrow(data), 3), 4)
write.csv(data, "quantreg_panel.csv", row.names = FALSE)

fits <- expand.grid(tau = c(0.2, 0.5, 0.9), two_way = c(FALSE, TRUE), weighted = c(FALSE, TRUE))
for (k in seq_len(nrow(fits))) {
  formula <- y ~ x0 + x1 + factor(firm)
  if (fits$two_way[k]) formula <- update(formula, ~ . + factor(year))
  w <- if (fits$weighted[k]) data$w else rep(1, nrow(data))
  Z <- model.matrix(formula, data)
  coef <- rq.fit.sfn(as.matrix.csr(w * Z), w * data$y, fits$tau[k], control = list(small = 1e-10))$coef
  r <- data$y - Z %*% coef
  fits[k, c("x0", "x1", "loss")] <- c(coef[2:3], weighted.mean(r * (fits$tau[k] - (r < 0)), w))
}
write.csv(fits, "quantreg_panel_fits.csv", row.names = FALSE)
