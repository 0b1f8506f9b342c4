# Writes comparisons.json: quantreg's tests and criteria on barro's data. Run it in this folder.
library(quantreg)
data(barro)
barro$w <- 1 + seq_len(nrow(barro)) %% 3
larger <- y.net ~ lgdp2 + fse2 + gedy2 + Iy2 + gcony2
terms <- attr(terms(larger), "term.labels")
row_of <- function(test) unname(as.matrix(test$table[c("Tn", "ndf", "ddf", "pvalue")]))

at_tau <- function(tau) {
  fit <- rq(larger, tau, barro)
  against <- function(formula) row_of(anova(fit, rq(formula, tau, barro), test = "rank"))[1, ]
  list(
    tau = tau,
    terms = t(sapply(terms, function(term) against(update(larger, paste("~ . -", term))))),
    nested = against(y.net ~ lgdp2 + Iy2),
    aic = c(AIC(fit)),
    bic = c(AIC(fit, k = -1)),
    weighted_aic = c(AIC(rq(larger, tau, barro, weights = w)))
  )
}

taus <- c(0.25, 0.5, 0.75)
fits <- lapply(taus, function(tau) rq(larger, tau, barro))
equal <- function(se) {
  test <- function(joint) row_of(anova.rqlist(fits, se = se, joint = joint))
  rbind(test(TRUE), test(FALSE))
}
jsonlite::write_json(
  list(
    quantreg = as.character(packageVersion("quantreg")),
    fits = lapply(taus, at_tau),
    equal_effects = list(
      nid = equal("nid"), ker = equal("ker"),
      one_slope = row_of(anova(rq(y.net ~ Iy2, taus, barro)))[1, ]
    )
  ),
  "comparisons.json",
  digits = 12, auto_unbox = TRUE
)
