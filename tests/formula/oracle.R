# What R makes of each formula: Rscript oracle.R cases.json answers.json. `oracle.py` calls it.
library(jsonlite)
library(splines)

paths <- commandArgs(trailingOnly = TRUE)
cases <- fromJSON(paths[1], simplifyDataFrame = FALSE)
data <- as.data.frame(cases$data, stringsAsFactors = TRUE)
probe <- cos(seq_len(nrow(data))^2)

lag <- function(x) c(NA, head(x, -1))

# Two deliberate differences: a mean is that of the rows used, and a missing input drops its row.
rows <- seq_len(nrow(data))
center <- function(x) x - mean(x[rows], na.rm = TRUE)
scale <- function(x) center(x) / sd(x[rows], na.rm = TRUE)
poly <- function(x, degree) predict(stats::poly(x[rows], degree), x)
`&` <- function(a, b) a * b > 0
`|` <- function(a, b) a + b > 0

# The columns that a term means when each of its factors has a dummy for every level.
in_full <- function(frame) {
  inside <- attr(attr(frame, "terms"), "factors") > 0
  columns <- lapply(colnames(inside), function(term) {
    parts <- setNames(frame[inside[, term]], paste0("v", seq_len(sum(inside[, term]))))
    model.matrix(reformulate(paste(names(parts), collapse = ":"), intercept = FALSE), parts)
  })
  do.call(cbind, c(list(1), columns))
}

answer <- function(text) {
  # Simplifying drops a variable that is only subtracted, so that its gaps cost no rows.
  formula <- formula(terms(as.formula(text), data = data, simplify = TRUE, keep.order = TRUE))
  rows <<- seq_len(nrow(data))
  rows <<- as.integer(rownames(model.frame(formula, data)))
  frame <- model.frame(formula, data, drop.unused.levels = TRUE)
  outcome <- as.numeric(model.response(frame))
  own <- lm.fit(model.matrix(attr(frame, "terms"), frame), outcome)
  full <- lm.fit(in_full(frame), outcome)
  fit <- if (full$rank > own$rank) full else own
  list(
    dropped = I(setdiff(seq_len(nrow(data)), rows) - 1),
    rank = fit$rank,
    short = full$rank > own$rank,
    fitted = sum(probe[rows] * fit$fitted.values),
    first = if (!anyNA(own$coefficients)) unname(own$coefficients[2])
  )
}

answers <- lapply(cases$formulas, function(text) {
  tryCatch(answer(text), error = function(e) list(error = conditionMessage(e)))
})
write_json(answers, paths[2], auto_unbox = TRUE, digits = 12, null = "null")
