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

if (case == "cav") {
  need("msm")
  visits <- table("cav")
  moves <- rbind(c(0, 1, 0, 1), c(1, 0, 1, 1), c(0, 1, 0, 1), 0)
  once <- function(k) timed(msm(state ~ years, PTNUM, visits, moves, gen.inits = TRUE, deathexact = 4))
  report(median(sapply(1:3, once)))
  quit()
}

variational <- function(markers, events, ders = NULL) {
  model <- joint_ms_ptr(markers, events, max_threads = as.integer(Sys.getenv("PEER_THREADS")), ders = ders)
  found <- joint_ms_opt(model, joint_ms_start_val(model), gr_tol = 0.01)
  if (!found$convergence) quit(status = 3)
  solve(joint_ms_hess(model, found$par)$hessian)
}

if (case == "two-causes-variational") {
  need("VAJointSurv")
  need("Matrix")
  people <- table("cif_subjects")
  visits <- table("cif_visits")
  report(timed(variational(
    marker_term(y ~ 1, id, visits, poly_term(t, degree = 1L, raw = TRUE), poly_term(t, degree = 1L, raw = TRUE, intercept = TRUE)),
    list(
      surv_term(Surv(time, true_cause == 1) ~ group, id, people, ns_term(time, df = 2L)),
      surv_term(Surv(time, true_cause == 2) ~ group, id, people, ns_term(time, df = 2L))
    )
  )))
  quit()
}

if (endsWith(case, "-variational")) {
  need("VAJointSurv")
  need("Matrix")
  people <- table("pbc_subjects")
  visits <- merge(table("pbc_visits"), people, sort = FALSE)
  visits$gap <- visits$year * (visits$drug == "placebo")
  slope <- case == "pbc-slope-variational"
  degree <- if (slope) 2L else 1L
  formula <- if (slope) log(serBilir) ~ 1 else log(serBilir) ~ drug + gap
  report(timed(variational(
    marker_term(formula, id, visits, poly_term(year, degree = degree, raw = TRUE), poly_term(year, degree = degree, raw = TRUE, intercept = TRUE)),
    surv_term(Surv(years, status2) ~ drug + I((age - 50) / 10), id, people, ns_term(years, df = 2L)),
    if (slope) list(list(c(0L, 1L)))
  )))
  quit()
}

if (case %in% c("pbc-two-markers", "pbc-three-markers")) {
  need("VAJointSurv")
  need("Matrix")
  rows <- within(survival::pbcseq, {
    year <- day / 365.25
    first <- log(bili)
    second <- albumin
    third <- log(protime)
  })
  people <- rows[!duplicated(rows$id), ]
  people <- data.frame(id = people$id, years = people$futime / 365.25, died = people$status == 2, age = (people$age - 50) / 10)
  line <- function(name) {
    rows$y <- rows[[name]]
    marker_term(y ~ 1, id, rows, poly_term(year, degree = 1L, raw = TRUE), poly_term(year, degree = 1L, raw = TRUE, intercept = TRUE))
  }
  report(timed({
    markers <- lapply(head(c("first", "second", "third"), if (case == "pbc-two-markers") 2 else 3), line)
    variational(markers, surv_term(Surv(years, died) ~ age, id, people, ns_term(years, df = 2L)))
  }))
  quit()
}

need(if (case %in% c("pbc-weibull", "pbc-slope")) "JM" else "JMbayes2")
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
} else if (startsWith(case, "pbc-mixed")) {
  visits$wet <- c(No = 0, Yes = 1)[visits$ascites]
  seconds <- timed({
    markers <- list(
      lme(log(serBilir) ~ year, visits, ~ year | id),
      lme(prothrombin ~ year, visits, ~ year | id),
      mixed_model(wet ~ year, random = ~ year | id, data = visits, family = binomial())
    )
    fit <- jm(coxph(Surv(years, status2) ~ I((age - 50) / 10), people), markers, time_var = "year", cores = 2)
  })
  sizes <- lapply(fit$mcmc[c(paste0("betas", 1:3), "D", "gammas", "alphas")], coda::effectiveSize)
  report(seconds, if (case == "pbc-mixed") NA else min(unlist(sizes)))
} else {
  seconds <- timed(fit <- jm(cox(), list(linear()), time_var = "year", cores = 2))
  sizes <- lapply(fit$mcmc[c("betas1", "sigmas", "D", "gammas", "alphas")], coda::effectiveSize)
  report(seconds, min(unlist(sizes)))
}
