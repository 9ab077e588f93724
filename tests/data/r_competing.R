# Writes r_competing.json, from the root of a checkout: Rscript tests/data/r_competing.R
suppressMessages({ library(survival); library(cmprsk); library(riskRegression); library(prodlim) })

d <- na.omit(read.csv("parasurv/datasets/mgus2.csv")[c("age", "sex", "mspike", "months", "cause")])
d$code <- match(d$cause, c("censored", "death", "pcm")) - 1
d$state <- factor(d$cause)
d$year <- ceiling(d$months / 12)
d$id <- seq_len(nrow(d))
d$centre <- (d$id - 1) %% 40
d$untied <- d$months + d$id / 2000
x <- model.matrix(~ sex + age + mspike, d)[, -1]
times <- c(24, 120, 240)

gray <- crr(d$year, d$code, x, failcode = 2, gtol = 1e-12, maxiter = 50)
curves <- predict(gray, x[1:3, ])
states <- coxph(Surv(months, state) ~ sex + age + mspike, d, id = id, ties = "breslow")
centres <- coxph(Surv(months, state) ~ sex + age + mspike, d, id = id, cluster = centre, ties = "breslow")
fates <- survfit(states, d[1:3, ])
hazards <- CSC(Hist(untied, code) ~ sex + age + mspike, d)
risks <- predict(hazards, d[1:3, ], times, cause = 2, se = TRUE, product.limit = FALSE)
guess <- outer(plogis(d$mspike - 2), times / 400)
score <- Score(list(guess), Hist(months, code) ~ 1, d, times = times, cause = 2, metrics = "brier",
               null.model = FALSE, se.fit = FALSE)

values <- list(
  crr_params = gray$coef, crr_cov = gray$var, crr_llf = c(gray$loglik, gray$loglik.null),
  crr_schoenfeld = t(gray$res), crr_cif = curves[findInterval(c(2, 10, 20), curves[, 1]), -1],
  coxph_params = coef(states), coxph_robust = vcov(states), coxph_clustered = vcov(centres),
  survfit_pcm = fates$pstate[findInterval(times, fates$time), , 3],
  csc_cif = t(risks$absRisk), csc_se = t(risks$absRisk.se), brier = score$Brier$score$Brier
)
lines <- sapply(values, function(v) paste(sprintf("%.12g", v), collapse = ", "))
writeLines(c("{", paste0(' "', names(values), '": [', lines, "]", collapse = ",\n"), "}"),
           "tests/data/r_competing.json")
