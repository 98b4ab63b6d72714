# Rscript polynomials.R > polynomials.csv
library(splines)
x <- c(14, 19, 19, 21, 22, 23, 25, 28, 30, 33, 36, 45)
new <- c(x, 10, 26.5, 50)
table <- data.frame(
  x = new, is_new = seq_along(new) > length(x),
  poly = unclass(predict(poly(x, 3), new))[, 1:3],
  bs = unclass(suppressWarnings(predict(bs(x, df = 5), new)))[, 1:5]
)
write.csv(table, row.names = FALSE)
