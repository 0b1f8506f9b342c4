# Time rq.fit on a given design, for speed.py.
# Usage: Rscript long_fit.R FILE ROWS TAU METHOD
# FILE holds doubles, column by column: the response, then the design. Prints seconds and the loss.
suppressMessages(library(quantreg))
args <- commandArgs(TRUE)
tau <- as.numeric(args[3])
data <- matrix(readBin(args[1], "double", file.size(args[1]) / 8), as.integer(args[2]))
y <- data[, 1]
X <- data[, -1]
set.seed(1)
seconds <- system.time(fit <- suppressWarnings(rq.fit(X, y, tau, method = args[4])))[["elapsed"]]
r <- y - X %*% fit$coefficients
cat(seconds, format(sum(r * (tau - (r < 0))), digits = 17), "\n")
