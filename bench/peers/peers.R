# Fits one case with an R package that is already installed, and prints the seconds from tables in
# memory to standard errors. Usage: Rscript peers.R DATA_FOLDER CASE
arguments <- commandArgs(TRUE)
case <- arguments[2]
need <- function(package) {
  if (!suppressMessages(require(package, character.only = TRUE, quietly = TRUE))) quit(status = 3)
}
table <- function(name) read.csv(file.path(arguments[1], paste0(name, ".csv")))
report <- function(seconds, ess = NA) cat("\nRESULT", seconds, ess, "\n")
timed <- function(work) system.time(work)[["elapsed"]]

if (case == "two-causes") {
  need("FastJM")
  people <- table("cif_subjects")[c("id", "time", "true_cause", "group")]
  visits <- table("cif_visits")
  report(timed(jmcs(visits, people, y ~ t, random = ~ t | id, surv.formula = Surv(time, true_cause) ~ group)))
  quit()
}

need(if (case == "pbc-posterior") "JMbayes2" else "JM")
people <- table("pbc_subjects")
visits <- merge(table("pbc_visits"), people, sort = FALSE)
cox <- function() coxph(Surv(years, status2) ~ drug + age, people, x = TRUE)
linear <- function() lme(log(serBilir) ~ year * drug, visits, ~ year | id)

if (case == "pbc-weibull") {
  report(timed(summary(jointModel(linear(), cox(), "year", method = "weibull-PH-aGH"))))
} else if (case == "pbc-slope") {
  slope <- list(fixed = ~ I(2 * year), indFixed = 2:3, random = ~ I(2 * year), indRandom = 2:3)
  report(timed({
    mixed <- lme(log(serBilir) ~ year + I(year^2), visits, ~ year + I(year^2) | id, control = list(opt = "optim"))
    summary(jointModel(mixed, cox(), "year", "both", "spline-PH-aGH", derivForm = slope, control = list(knots = c(3, 6, 9))))
  }))
} else {
  seconds <- timed(fit <- jm(cox(), list(linear()), time_var = "year", cores = 2))
  sizes <- lapply(fit$mcmc[c("betas1", "sigmas", "D", "gammas", "alphas")], coda::effectiveSize)
  report(seconds, min(unlist(sizes)))
}
