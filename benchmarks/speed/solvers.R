# The R peers, and the worker that times one: Rscript solvers.R FUNCTION FOLDER
#
# Each function prepares its input, untimed, and returns the call to time and a function that turns
# its result into coefficients: a column for each value of the grid, holding the intercept and slopes
# of each equation in turn. Peers keep their default tolerances.

arguments <- commandArgs(trailingOnly = TRUE)
folder <- arguments[2]

read_doubles <- function(name) {
  path <- file.path(folder, name)
  readBin(path, "double", file.size(path) / 8)
}
y <- read_doubles("y")
X <- matrix(read_doubles("X"), nrow = length(y))
tau <- read_doubles("tau")
lam <- read_doubles("lam")
l1_ratio <- read_doubles("l1_ratio")
groups <- as.integer(read_doubles("groups"))
rows_by_experiment <- unname(split(seq_along(y), read_doubles("experiment")))

say <- function(...) {
  cat("\n", paste(...), "\n", sep = "")
  flush(stdout())
}
skip <- function(...) {
  say("@missing", ...)
  quit()
}
need <- function(package) {
  if (!suppressWarnings(require(package, character.only = TRUE, quietly = TRUE))) {
    skip(package, "is not installed")
  }
}
with_intercept <- function(intercept, slopes) rbind(as.vector(intercept), as.matrix(slopes))

fastsqr_lasso <- function() {
  need("myglmnet") # the name under which FastSQR installs
  list(
    function() myglmnet(X, y, family = "quantile", tau = tau, lambda = lam),
    function(fit) with_intercept(fit$a0, fit$beta)
  )
}

hqreg_lasso <- function() {
  need("hqreg")
  list(function() hqreg_raw(X, y, method = "quantile", tau = tau, lambda = lam), function(fit) fit$beta)
}

hdqr_lasso <- function() {
  need("hdqr")
  list(function() hdqr(X, y, tau = tau, lambda = lam), function(fit) with_intercept(fit$b0, fit$beta))
}

conquer_lasso <- function() {
  need("conquer")
  # It sorts the grid in increasing order.
  list(function() conquer.reg(X, y, lambda = lam, tau = tau), function(fit) fit$coeff[, rev(seq_along(lam))])
}

hqreg_elastic_net <- function() {
  need("hqreg")
  solve <- function() hqreg_raw(X, y, method = "quantile", tau = tau, alpha = l1_ratio, lambda = lam)
  list(solve, function(fit) fit$beta)
}

conquer_elastic_net <- function() {
  need("conquer")
  # Its penalty is lambda (alpha |b| + (1 - alpha) b^2), with no half.
  total <- (1 + l1_ratio) / 2
  solve <- function() {
    conquer.reg(X, y, lambda = total * lam, tau = tau, penalty = "elastic", para.elastic = l1_ratio / total)
  }
  list(solve, function(fit) fit$coeff[, rev(seq_along(lam))])
}

quantreg_lasso <- function() {
  need("quantreg")
  design <- cbind(1, X)
  # Its loss is a sum, and its penalty is half of lambda times the norm.
  one <- function(value) {
    rq.fit.lasso(design, y, tau, lambda = c(0, rep(2 * length(y) * value, ncol(X))))$coefficients
  }
  list(function() sapply(lam, one), identity)
}

quantreg_plain <- function() {
  need("quantreg")
  design <- cbind(1, X)
  # It stops when its random sample misses a rare level, and a user would then call it again.
  solve <- function(tries = 20) {
    if (tries == 1) return(rq.fit.pfn(design, y, tau))
    tryCatch(rq.fit.pfn(design, y, tau), error = function(e) solve(tries - 1))
  }
  list(solve, function(fit) fit$coefficients)
}

quantreg_interior <- function() {
  need("quantreg")
  design <- cbind(1, X)
  list(function() rq.fit.fnb(design, y, tau), function(fit) fit$coefficients)
}

quantreg_sparse <- function() {
  need("quantreg")
  design <- SparseM::as.matrix.csr(cbind(1, X))
  # Its default workspace is too small where a few columns are dense.
  room <- list(tmpmax = 100 * ncol(design)^2, warn.mesg = FALSE)
  list(function() rq.fit.sfn(design, y, tau, control = room), function(fit) fit$coefficients)
}

quantreg_process <- function() {
  need("quantreg")
  design <- cbind(1, X)
  list(function() rq.fit.pfnb(design, y, tau), function(fit) fit$coefficients)
}

conquer_plain <- function() {
  need("conquer")
  list(function() conquer(X, y, tau), function(fit) fit$coeff)
}

hrqglas_groups <- function() {
  need("hrqglas")
  solve <- function() {
    hrq_glasso(X, y, groups, tau, lambda = lam, w.lambda = sqrt(tabulate(groups)), lambda.discard = FALSE)
  }
  list(solve, function(fit) as.matrix(fit$beta))
}

authors_gper <- function() {
  need("GPER")
  list(
    function() gper(X, y, group = groups, tau = tau, method = "GLasso", lambda = lam),
    function(fit) with_intercept(fit$b0, fit$beta)
  )
}

authors_cogper <- function() {
  need("GPER")
  list(
    function() cogper(X, y, group = groups, tau = tau, method = "GLasso", lambda = lam),
    function(fit) rbind(with_intercept(fit$b0, fit$beta), with_intercept(fit$t0, fit$phi))
  )
}

authors_riaq <- function() {
  need("RIAQ")
  designs <- lapply(rows_by_experiment, function(rows) X[rows, ])
  responses <- lapply(rows_by_experiment, function(rows) y[rows])
  # Its example passes the true coefficients as `beta0`. Here it makes its own start.
  list(function() RIAQ(designs, responses, tau = tau, is.show = FALSE), function(fit) rbind(0, t(fit$Bhat)))
}

authors_mqr <- function() {
  compiled <- Sys.getenv("PQREG_MQR_LIBRARY")
  if (!file.exists(compiled)) skip("PQREG_MQR_LIBRARY does not name the compiled library")
  dyn.load(compiled)
  n <- length(rows_by_experiment[[1]])
  n_equations <- length(rows_by_experiment) * length(tau)
  designs <- do.call(cbind, lapply(rows_by_experiment, function(rows) X[rows, ]))
  responses <- matrix(y[unlist(rows_by_experiment)], nrow = n)
  residuals <- responses[rep(seq_len(n), length(lam)), rep(seq_len(ncol(responses)), each = length(tau))]
  solve <- function() {
    .Fortran(
      "pmqmlamint", designs,
      slopes = array(0, c(length(lam), ncol(X), n_equations)),
      intercepts = array(0, c(length(lam), n_equations)),
      residuals, n, ncol(X), ncol(responses), tau, length(tau),
      a = 3.7, tolerance = 1e-5, inner = 100L, outer = 20L, lam, scad = 0L, length(lam)
    )
  }
  at_value <- function(i, fit) with_intercept(fit$intercepts[i, ], fit$slopes[i, , ])
  list(solve, function(fit) sapply(seq_along(lam), at_value, fit))
}

# The protocol that measure.py describes.
prepared <- get(arguments[1])()
input <- file("stdin", "r")
invisible(gc())
say("@ready")
while (length(readLines(input, n = 1))) {
  cpu <- sum(proc.time()[1:2])
  wall <- Sys.time()
  fit <- prepared[[1]]()
  say("@took", as.double(Sys.time() - wall, units = "secs"), sum(proc.time()[1:2]) - cpu)
}
writeBin(as.double(prepared[[2]](fit)), file.path(folder, "coef"))
