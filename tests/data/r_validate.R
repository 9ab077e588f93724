# Writes r_validate.json: Rscript r_validate.R > r_validate.json
library(survival)
library(prodlim)
suppressMessages(library(riskRegression))

# A column for each of the estimate, its error and limits, the difference, its error and p-value.
scored <- function(fits, formula, data, times, ...) {
  found <- Score(fits, formula, data, times = times, summary = "ipa", cens.model = "km", ...)
  part <- function(name) {
    own <- subset(as.data.frame(found[[name]]$score), model == "large")
    pair <- subset(as.data.frame(found[[name]]$contrasts), model == "large" & reference == "small")
    cbind(own[[name]], own$se, own$lower, own$upper, pair[[paste0("delta.", name)]], pair$se, pair$p)
  }
  ipa <- subset(as.data.frame(found$Brier$score), model == "large")$IPA
  list(auc = part("AUC"), brier = part("Brier"), ipa = ipa)
}

# Whole months tie events with censorings and with the times scored, and whole years tie the risks.
m <- read.csv("mgus2.csv")
cox <- function(f) coxph(f, m, ties = "breslow", x = TRUE)
m$cause <- match(m$cause, c("pcm", "death"), nomatch = 0)
m$ended <- as.numeric(m$cause > 0)
single <- list(small = cox(Surv(months, ended) ~ sex), large = cox(Surv(months, ended) ~ sex + age))
gray <- function(f) FGR(f, m, cause = 1)
causes <- list(small = gray(Hist(months, cause) ~ sex), large = gray(Hist(months, cause) ~ sex + age))
times <- c(24, 120, 200)
values <- c(
  single = scored(single, Surv(months, ended) ~ 1, m, times),
  causes = scored(causes, Hist(months, cause) ~ 1, m, times, cause = 1)
)
rows <- sapply(values, function(x) toString(signif(t(x), 11)))
cat("{", paste0('"', names(values), '": [', rows, "]", collapse = ",\n"), "}\n", sep = "")
