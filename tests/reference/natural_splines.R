# Rscript natural_splines.R > natural_splines.csv
library(splines)
x <- c(0.3, 1.1, 1.9, 2.0, 3.4, 4.2, 5.5, 6.1, 7.7, 8.0, 9.6, 12.5)
all <- c(x, -2, 4.4, 15)
table <- data.frame(
  x = all, is_new = seq_along(all) > length(x),
  ns4 = predict(ns(x, df = 4), all), ns1 = predict(ns(x, df = 1), all),
  knots = predict(ns(x, knots = c(2, 6), intercept = TRUE, Boundary.knots = c(1, 10)), all)
)
write.csv(table, row.names = FALSE)
