# The jobs of describe.py in R. Each prints its best time of two, and one figure of its answer.
library(survival)

arguments <- commandArgs(TRUE)
n <- as.integer(arguments[2])
columns <- as.data.frame(matrix(readBin(arguments[1], "double", 8 * n), n))
data <- setNames(columns[1:5], c("id", "group", "x", "time", "status"))
changes <- setNames(columns[6:8], c("id", "at", "value"))
data$group <- factor(data$group)

report <- function(job) {
  seconds <- Inf
  for (repeated in 1:2) {
    took <- system.time(answer <- job())
    seconds <- min(seconds, if (arguments[3] == "1") took[[1]] + took[[2]] else took[[3]])
  }
  cat(seconds, format(answer, digits = 12), "\n")
}

report(function() {
  fit <- survfit(Surv(time, status) ~ group, data, conf.type = "log-log")
  max(fit$cumhaz)
})
report(function() survdiff(Surv(time, status) ~ group, data)$chisq)
report(function() nrow(survSplit(Surv(time, status) ~ ., data, cut = c(0.25, 0.5, 1))))
report(function() {
  rows <- tmerge(data[1:3], data, id = id, event = event(time, status))
  rows <- tmerge(rows, changes, id = id, latest = tdc(at, value))
  sum(ifelse(is.na(rows$latest), rows$x, rows$latest))
})
