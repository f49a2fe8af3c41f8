# Writes tables.RData and visits.sas7bdat. The values are invented.
dated <- data.frame(
  subject = c("007", "007", "Zoé", "Zoé"),
  time = as.Date(c("2020-01-31", "2020-02-09", "2021-05-01", "2021-05-13")),
  arm = c("drug", "drug", "none", "none"),
  crp = c(1.5, NA, 2.5, 2.25),
  alb = c(40L, 41L, 39L, 38L)
)
with_time <- function(time) { dated$time <- time; dated }
tibble <- tibble::as_tibble(transform(dated, subject = factor(subject)))
keyed <- data.table::data.table(with_time(data.table::as.IDate(dated$time)), key = "subject")
zoned <- with_time(as.POSIXct(paste(dated$time, "10:00"), tz = "Europe/Paris"))
parsed <- with_time(strptime(paste(dated$time, "10:00"), "%Y-%m-%d %H:%M"))
elapsed <- with_time(dated$time - dated$time[c(1, 1, 3, 3)])
rownames(dated) <- paste0("K", 1:4)
setClass("Experiment", representation(assays = "list", samples = "data.frame"))
experiment <- new("Experiment", assays = list(x = t(dated[4:5])), samples = dated[1:3])
save(dated, tibble, keyed, zoned, parsed, elapsed, experiment, file = "tables.RData")
haven::write_sas(dated, "visits.sas7bdat")
