"""Correlation structures, the Gaussian and skew-normal bases, and the copula built on them."""
