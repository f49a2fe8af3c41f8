# Writes classes.RData. The values are invented, and the classes are laid out as their packages' are.
columns <- data.frame(subject = c(1, 1, 2, 2), time = c(0, 7, 0, 7))
columns$id <- as.character(c(1e5, 1e5, NA, NA))
columns$ok <- c(TRUE, TRUE, NA, NA)
columns$far <- as.Date("9999-12-31")
labelled <- c("haven_labelled", "vctrs_vctr", "double")
columns$ranged <- structure(c(1, 98, 99, 4), na_range = c(90, Inf), class = c("haven_labelled_spss", labelled))
columns$coded <- structure(c(1, 2, 77, 4), labels = c(refused = 77), class = labelled)
columns$scaled <- scale(c(1, 3, 5, 7), scale = FALSE)
columns$odd <- structure(c(15, 25, 35, 20), class = "tenths")

setClass("DFrame", representation(rownames = "ANY", nrows = "integer", listData = "list"))
setClass("SimpleList", representation(listData = "list"))
setClass("SimpleAssays", representation(data = "ANY"))
setClass("IRanges", representation(NAMES = "character"))
setClass("GRanges", representation(ranges = "ANY", elementMetadata = "ANY"))
setClass("RangedSummarizedExperiment", representation(rowRanges = "ANY", colData = "ANY", assays = "ANY"))
frame <- function(...) new("DFrame", nrows = length(list(...)[[1]]), listData = list(...))
ranged <- new(
  "RangedSummarizedExperiment",
  rowRanges = new("GRanges", ranges = new("IRanges", NAMES = c("g1", "g2")), elementMetadata = frame(symbol = c("A", "B"))),
  colData = frame(subject = c(1, 1, 2, 2), time = c(0, 7, 0, 7), arm = factor(c("p", "p", "q", "q")), depth = c(3.5, 4, 1, 15)),
  assays = new("SimpleAssays", data = new("SimpleList", listData = list(
    counts = matrix(c(1L, 2L, 0L, 4L, NA, 0L, 7L, 8L), 2),
    sparse = Matrix::Matrix(c(1, 2, 0, 4, 5, 0, 7, 8), 2, sparse = TRUE)
  )))
)
save(columns, ranged, file = "classes.RData")
