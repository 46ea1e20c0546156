# Fits JM's Weibull accelerated-failure-time model, if JM is installed, and prints its estimates
# under jmjax's names. Usage: Rscript accelerated.R FOLDER
if (!suppressMessages(require("JM", quietly = TRUE))) quit(status = 3)
folder <- commandArgs(TRUE)[1]
visits <- read.csv(file.path(folder, "visits.csv"))
patients <- read.csv(file.path(folder, "patients.csv"))
mixed <- lme(log(bili) ~ year, visits, ~ year | id)
cox <- coxph(Surv(years, as.numeric(as.logical(died))) ~ age, patients, x = TRUE)

estimates <- function(...) {
  fit <- jointModel(mixed, cox, "year", method = "weibull-AFT-aGH", control = list(...))
  with(fit$coefficients, c(
    value = fit$logLik, "y:Intercept" = betas[[1]], "y:year" = betas[[2]], "y:sigma" = sigma,
    "y:var(Intercept)" = D[1, 1], "y:cov(Intercept, year)" = D[1, 2], "y:var(year)" = D[2, 2],
    "event:Intercept" = gammas[[1]], "event:age" = gammas[[2]], "event:link" = alpha[[1]],
    "event:shape" = sigma.t[[1]]
  ))
}
write.csv(rbind(
  "its defaults" = estimates(),
  "15 points and a tight stopping rule" = estimates(GHk = 15, iter.EM = 200, tol3 = 1e-12)
))
