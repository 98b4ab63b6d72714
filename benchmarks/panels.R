# quantreg's sparse interior point method on a panel: Rscript panels.R FILE TAU FACTORS REPEATS
# Prints the least CPU seconds of a fit, without the building of its design, and the mean loss.
suppressMessages({library(quantreg); library(Matrix)})
args <- commandArgs(trailingOnly = TRUE)
data <- read.csv(args[1])
tau <- as.numeric(args[2])
factors <- sprintf("factor(%s)", strsplit(args[3], ",")[[1]])
terms <- c("0", grep("^x", names(data), value = TRUE), factors)
Z <- as(sparse.model.matrix(reformulate(terms), data), "RsparseMatrix")
Z <- new("matrix.csr", ra = Z@x, ja = Z@j + 1L, ia = Z@p + 1L, dimension = dim(Z))
room <- list(tmpmax = 50 * ncol(Z), nnzlmax = 50 * ncol(Z), nsubmax = 50 * ncol(Z))
seconds <- Inf
for (k in seq_len(as.integer(args[4]))) {
  took <- system.time(fit <- rq.fit.sfn(Z, data$y, tau, control = room))
  seconds <- min(seconds, took[["user.self"]] + took[["sys.self"]])
}
r <- as.vector(fit$residuals)
cat(seconds, format(mean(r * (tau - (r < 0))), digits = 15), "\n")
