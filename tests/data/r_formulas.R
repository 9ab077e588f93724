# Writes r_formulas.csv: coxph's fit for the very text that parasurv is given. Run from the root.
library(survival)
library(splines)
lung <- read.csv("parasurv/datasets/lung.csv")
lung$cell <- factor(c("small", "large", "adeno")[1 + seq_len(228) %% 3], c("small", "large", "adeno"))
lung$code <- as.character(lung$age %/% 10)
lung$.size. <- lung$age %% 7
new <- transform(lung[c(1, 4, 8, 9, 20), ], age = c(30, 50, 61.5, 75, 95))
responses <- c(
  "Surv(time, (status == 2) & time < 365)", "Surv(time, status == 2 & time < 365 | age > 75)",
  "Surv(time, !status == 1)", "Surv(time, !(status %in% 0:1))", "Surv(time, status - 1 & age > 60)",
  "Surv(pmin(time, 365), ifelse(time > 365, 0, status - 1))", "Surv(time, (status > 1) == TRUE)",
  "Surv(time, ifelse(age > 78, NA, status))", "Surv(time, event = status == '2')",
  "survival::Surv(lung$time, lung$status)", "Surv(time / 365.25, as.numeric(status == 2))",
  "Surv(time, status == 2 & ph.ecog < 2 | status == 2 & ph.ecog > 2)")
terms <- c(
  "I(ph.ecog == 1 | ph.ecog == 3)", "I(age > 60 & sex == 2 | age < 50)", "I(!age > 60 & sex == 2)",
  "I((age > 60) + (sex == 2) + (ph.ecog > 1))", "I((age > 60) - (sex == 2))", "I(-(age > 60))",
  "I((age > 60) * (sex == 2) + (age > 70))", "I(age * !sex == 1)", "exp(age > 60)",
  "I(.size. & age > 60)", "I(age %% 10 * 2)", "I(2 * age %/% 10)", "I(-age^2 / 100)",
  "I(age %in% 60:70)", "I(.size. %in% c(1, 2))", "I(meal.cal %in% c(1025, NA))",
  "I(cell %in% c('small', 'adeno'))", "(age > 70 | sex == 2)", "(age / 10 > 6)", "wt.loss > -1",
  "age + ph.karno %in% cell", "!is.na(meal.cal)", "I(age > 60L)", "I(code == 6)", ".size. + sex",
  "ifelse(is.na(meal.cal), 0, meal.cal)", "ifelse(is.na(ph.karno), pat.karno, ph.karno)",
  "I(is.na(meal.cal) | meal.cal > 900)", "I(!is.na(wt.loss) & wt.loss > 5)",
  "I(is.na(meal.cal) + (meal.cal > 900))", "I(is.na(meal.cal) | wt.loss > 5)",
  "ifelse(is.na(meal.cal) & sex == 1, 0, meal.cal > 900)", "ifelse(age > 75, NA, age)",
  "ifelse(age > 70, 'old', ifelse(age > 55, 'mid', 'young'))", "ifelse(sex == 1, age > 60, TRUE)",
  "ifelse(is.na(meal.cal), mean(meal.cal, na.rm = TRUE), meal.cal)",
  "pmax(age - 60, 0) + pmin(age, ph.karno, 70)", "pmin(ph.karno, pat.karno, na.rm = TRUE)",
  "log(age, base = 10)", "base::log(base = 2, age)", "floor(age / 10)",
  "I(age > median(age))", "I((age - mean(age))^2 / sd(age))",
  "as.factor(ph.ecog)", "as.numeric(cell)", "as.numeric(code)", "as.numeric(factor(ph.karno))",
  "as.integer(age / 10)", "as.numeric(as.character(factor(ph.karno)))",
  "relevel(cell, 'adeno')", "relevel(factor(ph.ecog), ref = 2)", "relevel(factor(ph.ecog), '2')",
  "factor(sex, levels = 2:1, labels = c('f', 'm'))", "factor(sex, labels = c('m', 'f'))",
  "factor(ph.ecog, levels = 0:2)", "factor(ph.ecog, 0:3, c('a', 'b', 'c', 'c'))",
  "cut(age, 3)", "cut(age, c(-Inf, 55, 65, Inf), right = FALSE)", "cut(age, c(50, 60, 70))",
  "cut(age, seq(39, 89, by = 25), include.lowest = T)", "cut(age, 3, labels = FALSE)",
  "cut(age, quantile(age), include.lowest = TRUE)", "cut(meal.cal, c(0, 500, 1234.5, 1e4))",
  "cut(age, breaks = c(0, 60, 99), labels = c('young', 'old')) * sex", "as.numeric(cut(age, 4))",
  "interaction(sex, cell)", "interaction(cell, sex, drop = TRUE, sep = '_')",
  "ns(age, 1)", "ns(age, df = 4) + sex", "splines::ns(log(age), 3)", "sex * ns(age, df = 3)",
  "ns(age, knots = c(55, 65), Boundary.knots = c(45, 75))", "ns(age, 3, Boundary.knots = c(45, 75))",
  "ns(meal.cal, 2)", "bs(age)", "bs(age, df = 5)", "bs(age, degree = 1, knots = 60)",
  "bs(age, df = 4, degree = 2, Boundary.knots = c(20, 100))",
  "poly(age, 3)", "poly(age, degree = 2, raw = TRUE)", "poly(age, 2):sex",
  "age * strata(sex)", "age:strata(cell)", "strata(sex) / (age + ph.ecog)", "cell * strata(sex)",
  "(age + ph.karno) * strata(sex, cell)", "age * strata(sex) + strata(cell)",
  "age + strata(cut(ph.karno, c(0, 70, 100)))", "strata(sex):ns(age, 2)")
joined <- function(x) paste(signif(x, 10), collapse = " ")
rows <- lapply(c(paste(responses, "~ age"), paste("Surv(time, status) ~", terms)), function(text) {
  fit <- coxph(as.formula(text), lung, control = coxph.control(eps = 1e-11, toler.chol = 1e-13))
  beta <- na.omit(coef(fit))
  linear <- NULL
  if (grepl("\\b(ns|bs|poly)\\(", text)) {  # R's other functions forget the training rows.
    frame <- suppressWarnings(model.frame(delete.response(terms(fit)), new, xlev = fit$xlevels))
    linear <- joined(model.matrix(fit, frame)[, names(beta), drop = FALSE] %*% beta)
  }
  data.frame(formula = text, n = fit$n, llf = fit$loglik[2], params = joined(beta),
             linear = c(linear, "")[1])
})
write.csv(do.call(rbind, rows), "tests/data/r_formulas.csv", row.names = FALSE)
