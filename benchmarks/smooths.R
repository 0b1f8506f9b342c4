# Called by smooths.py: Rscript smooths.R given.csv tau fitted.csv
# For each table, write rqss's fitted values at each lambda, and then at the one with the least SIC.
suppressMessages(library(quantreg))
args <- commandArgs(trailingOnly = TRUE)
given <- read.csv(args[1])
tau <- as.numeric(args[2])
lambdas <- 10^seq(-2.5, 1.5, length.out = 11)

fitted_values <- lapply(split(given, given$table), function(d) {
  fits <- lapply(lambdas, function(lambda) {
    suppressWarnings(rqss(y ~ qss(x, lambda = lambda), tau = tau, data = d))
  })
  sic <- sapply(fits, function(fit) AIC(fit, k = -1))
  t(sapply(c(fits, fits[which.min(sic)]), function(fit) fitted(fit)[seq_len(nrow(d))]))
})
write.table(do.call(rbind, fitted_values), args[3], row.names = FALSE, col.names = FALSE)
