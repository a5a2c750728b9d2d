# Time quantreg's exact solvers on one problem: Rscript quantreg.R FILE ROWS COLUMNS TAUS METHODS REPEATS
# FILE holds the outcome and then the columns, as doubles. Each line printed is a method, its
# median seconds, and its objective at each quantile.
suppressMessages(library(quantreg))
given <- commandArgs(TRUE)
rows <- as.integer(given[2])
table <- matrix(readBin(given[1], "double", rows * (as.integer(given[3]) + 1)), rows)
y <- table[, 1]
x <- cbind(1, table[, -1])
taus <- as.numeric(strsplit(given[4], ",")[[1]])

solve_all <- function(method) {
  switch(method,
    pfnb = rq.fit.pfnb(x, y, taus)$coefficients,
    ppro = rq.fit.ppro(x, y, taus)$coefficients,
    sapply(taus, function(tau) rq.fit(x, y, tau, method = method)$coefficients))
}

for (method in strsplit(given[5], ",")[[1]]) {
  set.seed(1)
  seconds <- c()
  found <- try(silent = TRUE, for (i in seq_len(as.integer(given[6]))) {
    seconds[i] <- system.time(b <- suppressWarnings(solve_all(method)))[["elapsed"]]
  })
  if (inherits(found, "try-error")) next
  b <- matrix(b, ncol(x))
  loss <- sapply(seq_along(taus), function(j) {
    r <- y - x %*% b[, j]
    sum(r * (taus[j] - (r < 0)))
  })
  cat(method, median(seconds), sprintf("%.15g", loss), "\n")
}
