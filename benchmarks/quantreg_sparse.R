# Time quantreg's sparse solver at the quartiles: Rscript quantreg_sparse.R FILE ROWS COLUMNS
# FILE holds the outcome, each row's level from 0, and the other columns, as doubles. The line
# printed is the median seconds, and then the first two coefficients at each quartile.
suppressMessages(library(quantreg))
given <- commandArgs(TRUE)
rows <- as.integer(given[2])
table <- matrix(readBin(given[1], "double", rows * as.integer(given[3])), rows)
x <- table[, -(1:2)]
width <- ncol(x) + 1
places <- cbind(matrix(seq_len(ncol(x)), rows, ncol(x), byrow = TRUE), width + table[, 2])
design <- new("matrix.csr", ra = as.vector(t(cbind(x, 1))), ja = as.integer(t(places)),
  ia = as.integer(seq(1, width * rows + 1, width)), dimension = as.integer(c(rows, max(places))))
solve_all <- function() sapply(1:3 / 4, function(tau) rq.fit.sfn(design, table[, 1], tau)$coef[1:2])
seconds <- replicate(5, system.time(found <<- solve_all())[["elapsed"]])
cat(median(seconds), sprintf("%.15g", t(found)), "\n")
