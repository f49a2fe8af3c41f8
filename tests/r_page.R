# Runs the R in docs/r.md, and checks its results. `tox -e r` calls it.

page <- readLines(commandArgs(trailingOnly = TRUE)[1], encoding = "UTF-8")
fences <- matrix(grep("^```", page), nrow = 2)
blocks <- fences[, page[fences[1, ]] == "```r", drop = FALSE]
code <- unlist(apply(blocks, 2, function(ends) page[(ends[1] + 1):(ends[2] - 1)], simplify = FALSE))
setwd(tempdir())
source(textConnection(code), print.eval = TRUE)

original <- dfa4sil$datasets$pbcseq()$to_dataframe()
read <- study$to_dataframe()
stopifnot(
  is.integer(visits$platelet), anyNA(visits$platelet),
  identical(is.na(read$platelet), is.na(original$platelet)),
  min(read$platelet, na.rm = TRUE) > 0,
  all(vapply(c(tables, list(stability, forecast)), is.data.frame, TRUE)),
  !any(vapply(c(tables, list(stability, forecast)), function(x) any(vapply(x, is.list, TRUE)), TRUE)),
  nrow(tables$loadings) == 14, nrow(tables$subjects) == 312, nrow(forecast) == 14,
  isTRUE(all.equal(tables$loadings$estimate, as_frame(fit$loadings())$estimate)),
  any(stability$stable), all(forecast$lower < forecast$upper), file.size("fit.html") > 0,
  import("dfa4sil_plugins.engines")$StEM(iterations = 50)$iterations == 50
)

# What the page says of columns that reticulate changes.
odd <- data.frame(
  id = c(1, 1, 2, 2, 3, 3), day = as.difftime(rep(0:1, 3), units = "weeks"),
  a = c(1, 4, 2, 7, 3, 5), b = c(6, 2, 8, 1, 4, 4), ill = rep(c(TRUE, NA, FALSE), each = 2),
  born = rep(as.Date(c("1950-01-01", NA, "1960-01-01")), each = 2)
)
saveRDS(odd, "odd.rds")
kept <- dfa4sil$read_study("odd.rds", subject = "id", time = "day", covariates = c("ill", "born"))
absent <- py_to_r(r_to_py(kept)$covariates$isna())
stopifnot(max(kept$times) == 7, absent$ill == c(FALSE, TRUE, FALSE), absent$born == absent$ill)
cat("The page ran, and its results hold.\n")
