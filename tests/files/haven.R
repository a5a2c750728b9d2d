# Writes one table in every format that haven offers, and what haven reads back from each.
library(haven)
folder <- commandArgs(TRUE)[1]
at <- function(name) file.path(folder, name)
table <- data.frame(
  wage = c(12.5, NA, -0.25, 1e6), kids = c(1L, 200L, NA, 70000L),
  city = c("Zürich", "", "Malmö", "São Paulo"),
  day = as.Date(c("2020-01-02", NA, "1959-12-31", "2021-06-30"))
)
table$job <- labelled(c(1, 2, 5, 1), c("ouvrière" = 1, cadre = 2, "élève" = 5), label = "Métier")
table$asked <- c(1, tagged_na("a"), 3, 4)
for (version in 8:15) {
  own <- table
  if (version >= 13) own$essay <- c(strrep("é", 3000), "", "short", strrep("x", 2100))
  write_dta(own, at(paste0("v", version, ".dta")), version = version)
  back <- zap_missing(zap_labels(read_dta(at(paste0("v", version, ".dta")), encoding = "UTF-8")))
  write.csv(back, at(paste0("v", version, ".csv")), row.names = FALSE, fileEncoding = "UTF-8")
}
table$asked <- c(1, NA, 3, 4)
write_sav(table, at("t.sav"))
write_sav(table, at("t.zsav"), compress = "zsav")
saveRDS(table, at("t.rds"))
save(table, file = at("t.RData"))
other <- data.frame(f = factor(c("b", NA, "a"), c("b", "a")), ok = c(TRUE, NA, FALSE), s = c("x", NA, "y"))
save(table, other, file = at("two.RData"))
write_xpt(table, at("t.xpt"))
suppressWarnings(write_sas(table, at("t.sas7bdat")))
write.table(zap_labels(table), at("t.txt"), fileEncoding = "UTF-8")

# Columns that are ordinary in R, and that a reader can get wrong.
odd <- data.frame(
  falling = 3:1, text = as.character(c(1.5, NA, 3)), counted = as.character(c(1L, NA, 3L)),
  arm = factor(c("1", "0", "1"), c("1", "0")), gap = addNA(factor(c("a", NA, "b"))),
  when = as.POSIXct(c("2020-06-01 23:30", NA, "2020-01-01 00:15"), tz = "America/New_York")
)
odd$scaled <- scale(c(1, 2, 3))
odd$listed <- list(1, 2:3, "a")
odd$declared <- labelled_spss(c(-99, 5, 998), c(refused = -99), na_values = -99, na_range = c(990, 999))
saveRDS(odd, at("odd.rds"))
saveRDS(list(about = "a study", waves = list(first = other)), at("nested.rds"))
saveRDS(other, at("single.RData"))
save(other, file = at("workspace.rds"))
saveRDS(setNames(data.frame(1:3, 4:6, 7:9), c("a", "b", "a")), at("twice.rds"))
times <- data.frame(
  spell = hms::hms(hours = c(1, 25, 49)),
  day = as.Date(c("2020-04-01", NA, "9999-12-31")) + c(0, 0, 400)
)
write_sav(times, at("times.sav"))
write_xpt(times, at("times.xpt"))
spelled <- data.frame(
  id = as.character(c(100000L, 3L)), sum_ = as.character(c(0.1 + 0.2, 1e5)),
  when = .POSIXct(c(0, 86400), tz = "CEST")
)
model <- list(model = other)
save(spelled, model, file = at("with_model.RData"))
