"""Copula autoguides for Pyro."""

from .guides import AutoGaussianCopula, AutoSkewNormalCopula, init_to_typical

__all__ = ["AutoGaussianCopula", "AutoSkewNormalCopula", "init_to_typical"]
