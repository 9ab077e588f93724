# Writes r_curves.json. Run from the repository's root: Rscript tests/data/r_curves.R
library(survival)

read <- function(name) {
  data <- read.csv(sprintf("parasurv/datasets/%s.csv", name))
  data$wt <- 0.5 + seq_len(nrow(data)) %% 4 / 2
  data
}
rows <- c(3, 40, 101)

cox <- function(name, formula, times, weighted = FALSE, ties = "efron") {
  data <- read(name)
  if (!weighted) data$wt <- 1
  robust <- grepl("cluster", formula)
  fit <- do.call(coxph, list(as.formula(formula), data, weights = data$wt, ties = ties,
                             robust = robust, model = TRUE, eps = 1e-11))
  curves <- lapply(rows, function(i) {
    curve <- survfit(fit, data[i, ], conf.type = "log-log")
    at <- summary(curve, times = times, extend = TRUE)
    list(survival = at$surv, se = at$std.err, lower = at$lower, upper = at$upper,
         quartile = unname(unlist(quantile(curve, 0.25))),
         rmst = unname(summary(curve, rmean = max(times))$table["rmean"]))
  })
  zph <- cox.zph(fit)
  list(data = name, formula = formula, weighted = weighted, ties = ties, times = times,
       curves = curves, concordance = unname(fit$concordance["concordance"]),
       test_ph = as.list(zph$table[, "chisq"]),
       martingale = unname(resid(fit, "martingale")[rows]),
       deviance = unname(resid(fit, "deviance", weighted = FALSE)[rows]),
       schoenfeld_squares = unname(colSums(resid(fit, "schoenfeld", weighted = FALSE)^2)),
       scaled_range = range(zph$y[, 1]))
}

aft <- function(model, dist, robust = FALSE) {
  data <- read("veteran")
  fit <- survreg(Surv(time, status) ~ karno + celltype, data, dist = dist, robust = robust)
  list(model = model, robust = robust,
       linear = lapply(predict(fit, data[rows, ], "lp", se.fit = TRUE), unname),
       quantile = lapply(predict(fit, data[rows, ], "quantile", p = c(0.1, 0.5), se.fit = TRUE), unname))
}

veteran <- read("veteran")
heart <- read("heart")
harrell <- function(formula, data, ...) concordance(formula, data, reverse = TRUE, ...)$concordance
days <- c(20, 60, 110)
jsonlite::write_json(list(
  cox = list(
    plain = cox("veteran", "Surv(time, status) ~ karno + age + celltype", days),
    breslow = cox("veteran", "Surv(time, status) ~ karno + age", days, ties = "breslow"),
    strata = cox("veteran", "Surv(time, status) ~ karno + age + strata(celltype)", days),
    weights = cox("veteran", "Surv(time, status) ~ karno + age", days, TRUE),
    start_stop = cox("heart", "Surv(start, stop, event) ~ age + transplant", days),
    cluster = cox("heart", "Surv(start, stop, event) ~ age + transplant + cluster(id)", days),
    all = cox("heart", "Surv(start, stop, event) ~ age + year + strata(surgery)", days + 60, TRUE)
  ),
  aft = list(aft("WeibullAFT", "weibull"), aft("LogNormal", "lognormal", TRUE),
             aft("LogLogistic", "loglogistic")),
  concordance = list(
    plain = harrell(Surv(time, status) ~ karno, veteran),
    weights = concordance(Surv(time, status) ~ karno, veteran, weights = wt, reverse = TRUE)$concordance,
    strata = harrell(Surv(time, status) ~ karno + strata(celltype), veteran),
    start_stop = harrell(Surv(start, stop, event) ~ age, heart)
  )
), "tests/data/r_curves.json", auto_unbox = TRUE, digits = I(10), na = "null")
