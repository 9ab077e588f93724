# Time one R solver on one job. It speaks the same files as solvers.py.
folder <- commandArgs(trailingOnly = TRUE)[1]
job <- jsonlite::fromJSON(file.path(folder, "job.json"))
suppressMessages(if (endsWith(job$solver, "glmnet")) library(glmnet) else library(survival))
input <- file(file.path(folder, "data.bin"), "rb")
time <- readBin(input, "double", job$n)
event <- readBin(input, "double", job$n)
if (is.null(job$nnz)) {
  x <- readBin(input, "double", job$n * job$p)
  dim(x) <- c(job$n, job$p)
} else {
  read <- function(count) readBin(input, "double", count)
  x <- Matrix::sparseMatrix(p = read(job$p + 1), i = read(job$nnz) + 1, x = read(job$nnz),
                            dims = c(job$n, job$p))
}
close(input)

run_glmnet <- function() {
  glmnet.control(fdev = 0, devmax = 1)
  thresh <- if (is.null(job$tol)) 1e-7 else job$tol
  if (job$loss == "cox") {
    fit <- glmnet(x, cbind(time = time, status = event), "cox", lambda = job$alphas,
                  thresh = thresh, maxit = 1e8)
    rbind(fit$lambda, as.matrix(fit$beta))
  } else {
    fit <- glmnet(x, event, "poisson", offset = log(time), lambda = job$alphas,
                  thresh = thresh, maxit = 1e8)
    rbind(fit$lambda, fit$a0, as.matrix(fit$beta))
  }
}

run_survival <- function() {
  if (job$loss == "cox") return(c(0, coef(coxph(Surv(time, event) ~ x))))
  fit <- survreg(Surv(time, event) ~ x)
  c(0, -coef(fit) / fit$scale, -log(fit$scale))
}

run_cv_glmnet <- function() {
  if (job$loss == "cox") return(cv.glmnet(x, cbind(time = time, status = event), family = "cox")$cvm)
  cv.glmnet(x, event, family = "poisson", offset = log(time))$cvm
}

run_lung <- function() {
  fit <- if (job$loss == "cox") coxph else survreg
  coef(fit(Surv(time, status) ~ age + sex + ph.ecog, lung))
}

peak <- function() {
  line <- grep("VmHWM", readLines("/proc/self/status"), value = TRUE)
  as.numeric(gsub("\\D", "", line)) / 1024
}

solver <- switch(job$solver, glmnet = run_glmnet, cv_glmnet = run_cv_glmnet,
                 r_survival = run_survival, r_lung = run_lung)
before <- peak()
seconds <- c()
invisible(file.create(file.path(folder, "started")))
while (sum(seconds) < if (length(seconds) < 5) 2 else 0.5) {
  start <- as.numeric(Sys.time())
  answer <- solver()
  seconds <- c(seconds, as.numeric(Sys.time()) - start)
  if (length(seconds) == 1) {
    megabytes <- peak() - before
    writeBin(as.vector(answer), file.path(folder, "params.bin"))
  }
  cat(median(seconds), megabytes, file = file.path(folder, "seconds.txt"))
}
