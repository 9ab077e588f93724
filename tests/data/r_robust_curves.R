# Writes r_robust_curves.json: Rscript r_robust_curves.R > r_robust_curves.json
library(survival)

# Months make ties. The causes, the weights, the entries and the clinics are made up.
v <- transform(veteran,
  month = ceiling(time / 30), cause = status * (1 + age %% 2), w = 0.5 + age %% 3 / 1.7,
  clinic = seq_along(time) %% 23, row = seq_along(time), celltype = as.character(celltype)
)
v$entry <- with(v, month %/% 3 * (age %% 5 == 0))
columns <- function(f, times) {
  with(summary(f, times = times), cbind(surv, std.err, lower, upper, cumhaz, std.chaz))
}
times <- c(1, 4, 12)
by_row <- survfit(Surv(month, status) ~ trt, v, weights = w, robust = TRUE, conf.type = "log-log")
by_clinic <- survfit(Surv(month, status) ~ trt, v,
  weights = w, cluster = clinic, conf.type = "log-log"
)
entering <- survfit(Surv(entry, month, status) ~ trt, v,
  weights = w, id = row, cluster = clinic, conf.type = "log-log"
)
# With id = id, survival 3.8-12 counts more events than these rows have, so subjects are clusters.
repeated <- survfit(Surv(start, stop, event) ~ rx, transform(bladder2, row = seq_along(id)),
  id = row, cluster = id, conf.type = "log-log"
)
causes <- survfit(Surv(month, factor(cause)) ~ trt, v, weights = w, id = row, cluster = clinic)

# Each clinic's influence on each arm's curve, from which their difference has its error.
arms <- survfit(Surv(month, status) ~ trt, v, weights = w, id = row)
influence <- function(arm, type) {
  parts <- residuals(arms, times = times, type = type, weighted = FALSE, collapse = FALSE)
  rowsum(parts * v$w * (v$trt == arm), v$clinic)
}
spread <- function(x) sqrt(colSums(x^2))
pair <- function(groups) survdiff(Surv(month, status) ~ celltype, v, celltype %in% groups)$pvalue
pairs <- combn(sort(unique(v$celltype)), 2, pair)

values <- list(
  by_row = columns(by_row, times),
  by_clinic = columns(by_clinic, times),
  entering = columns(entering, times),
  repeated = columns(repeated, c(5, 20, 40)),
  causes = sapply(summary(causes, times = times)[c("pstate", "std.err")], function(x) t(x[, -1])),
  quantiles = sapply(quantile(by_clinic, c(0.25, 0.5, 0.8)), t),
  plain_quantiles = sapply(
    quantile(survfit(Surv(time, status) ~ sex, lung, conf.type = "log-log"), c(0.1, 0.75)), t
  ),
  plain_cumhazard = summary(survfit(Surv(month, status) ~ trt, v), times = times)$std.chaz,
  censored = summary(survfit(Surv(time, status) ~ sex, lung), times = c(200, 400, 900))$n.censor,
  rmst = c(spread(influence(1, "rmst")), spread(influence(2, "rmst"))),
  differences = sapply(c("pstate", "rmst"), function(type) {
    spread(influence(2, type) - influence(1, type))
  }),
  logrank = coxph(Surv(entry, month, status) ~ celltype + strata(trt), v,
    weights = w, cluster = clinic, ties = "breslow"
  )$rscore,
  pairs = cbind(p.adjust(pairs, "holm"), pairs)
)
rows <- sapply(values, function(x) toString(ifelse(is.na(t(x)), "NaN", signif(t(x), 11))))
cat("{", paste0('"', names(values), '": [', rows, "]", collapse = ",\n"), "}\n", sep = "")
