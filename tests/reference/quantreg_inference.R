# Freezes quantreg's standard errors and equal-slopes tests. From the repository's root:
#     Rscript tests/reference/quantreg_inference.R
suppressMessages(library(quantreg))
data(engel)

# quantreg subtracts 1.5e-8 from each row's rise in fitted quantile, whatever the units. On the
# crime data's 0-to-1 scale that moves its errors by up to 3e-4 of their size, so it is rescaled.
cases <- list(
  engel = list(foodexp ~ income, engel),
  stackloss = list(stack.loss ~ Air.Flow + Water.Temp + Acid.Conc., stackloss),
  birthwt = list(bwt ~ age + lwt + smoke, read.csv("datasets/birthwt.csv")),
  crime = list(I(1e4 * ViolentCrimesPerPop) ~ PctIlleg + PctKids2Par + NumStreet + PopDens,
               read.csv("datasets/crime.csv"))
)
taus <- c(0.1, 0.25, 0.5, 0.75, 0.9)
errors <- tests <- NULL
for (name in names(cases)) for (weighted in c(FALSE, TRUE)) {
  d <- cases[[name]][[2]]
  d$w <- if (weighted) 1.5 + sin(seq_len(nrow(d))) else 1
  for (tau in taus) for (se in c("nid", "ker", "iid")) {
    fit <- suppressWarnings(rq(cases[[name]][[1]], tau = tau, data = d, weights = w))
    table <- suppressWarnings(summary(fit, se = se))$coefficients
    errors <- rbind(errors, data.frame(
      data = name, weighted, tau, se, coef = table[, 1], bse = table[, 2], pvalue = table[, 4]
    ))
  }
  fits <- suppressWarnings(rq(cases[[name]][[1]], tau = taus[2:4], data = d, weights = w))
  for (joint in c(TRUE, FALSE)) {
    table <- suppressWarnings(anova(fits, joint = joint))$table
    tests <- rbind(tests, data.frame(data = name, weighted, joint, table))
  }
}
write.csv(errors, "tests/reference/quantreg_errors.csv", row.names = FALSE, quote = FALSE)
write.csv(tests, "tests/reference/quantreg_anova.csv", row.names = FALSE, quote = FALSE)
