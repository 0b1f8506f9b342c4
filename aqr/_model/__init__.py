"""The fitted additive model: QuantReg, covariance, tests and prediction."""
