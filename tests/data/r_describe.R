# Writes r_describe.json: Rscript r_describe.R > r_describe.json
library(survival)
library(cmprsk)

# Months make ties. The causes and the weights are made up.
v <- transform(veteran, month = ceiling(time / 30), cause = status * (1 + age %% 2), w = 1 + age %% 3)
v$celltype <- as.character(v$celltype)
fit <- function(formula, data) survfit(formula, data, conf.type = "log-log")
columns <- function(f, ...) {
  with(summary(f, ...), cbind(n.risk, n.event, surv, std.err, lower, upper, cumhaz))
}
by_sex <- fit(Surv(time, status) ~ sex, lung)
weighted <- survfit(Surv(month, status) ~ trt, v, weights = w, conf.type = "log-log")
entering <- columns(fit(Surv(start, stop, event) ~ transplant, heart), times = c(10, 50, 300))
# summary() counts those at risk at the next stop, which may include later entrants.
entering[, 1] <- with(heart, mapply(
  function(t, group) sum(start < t & t <= stop & transplant == group), c(10, 50, 300), rep(0:1, each = 3)
))
causes <- summary(fit(Surv(month, factor(cause)) ~ trt, v), times = c(1, 4, 12))

values <- list(
  lung = columns(by_sex, times = c(0, 100, 365, 600, 2000), extend = TRUE),
  weighted = columns(weighted),
  heart = entering,
  medians = do.call(cbind, quantile(fit(Surv(time, status) ~ celltype, v), 0.5)),
  rmst = summary(by_sex, rmean = 500)$table[, 5:6],
  logrank = sapply(c(0, 1, -0.5), function(rho) {
    survdiff(Surv(month, status) ~ celltype + strata(trt), v, rho = rho)$chisq
  }),
  causes = sapply(causes[c("pstate", "std.err", "lower", "upper")], function(x) t(x[, -1])),
  gray = sapply(c(0, 1), function(rho) with(v, cuminc(month, cause, celltype, trt, rho))$Tests[, 1])
)
rows <- sapply(values, function(x) toString(ifelse(is.na(t(x)), "NaN", signif(t(x), 11))))
cat("{", paste0('"', names(values), '": [', rows, "]", collapse = ",\n"), "}\n", sep = "")
