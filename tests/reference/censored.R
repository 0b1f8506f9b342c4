# Writes censored.json: quantreg's censored fits, and survival's curve. Run it in this folder.
library(quantreg)
library(survival)
taus <- c(0.1, 0.2, 0.3, 0.4, 0.5)
fits <- function(formula, data) {
  fit <- do.call(crq, list(formula, data = data, method = "Portnoy"))
  errors <- sapply(summary(fit, taus, R = 400), function(at) at$coefficients[, "Std Error"])
  by_pivots <- crq(formula, data = data, method = "Portnoy", grid = "pivot")
  list(
    coef = unname(t(coef(fit, taus))), se = unname(t(errors)),
    by_pivots = unname(t(coef(by_pivots, taus)))
  )
}

set.seed(1)
x <- round(runif(250, 0, 2), 3)
g <- rep(0:1, 125)
true <- exp(1 + 0.5 * x - 0.5 * g + (0.3 + 0.3 * x) * rnorm(250))
limit <- rexp(250, 1 / 8) * exp(g)
simulated <- data.frame(x, g, time = round(pmin(true, limit), 2), event = 1 * (true <= limit))
curve <- survfit(Surv(time, event) ~ 1, simulated)

jsonlite::write_json(
  list(
    quantreg = as.character(packageVersion("quantreg")),
    taus = taus,
    data = as.list(simulated),
    kaplan_meier = unname(quantile(curve, taus, conf.int = FALSE)),
    reach = 1 - min(curve$surv),
    simulated = fits(Surv(log(time), event) ~ x + g, simulated),
    pbc = fits(Surv(log(time), status == 2) ~ age + log(bili) + albumin + edema, pbc)
  ),
  "censored.json",
  digits = 8, auto_unbox = TRUE
)
