"""Say whether to believe a fit, from its importance weights."""

from .diagnose import Diagnosis, diagnose

__all__ = ["Diagnosis", "diagnose"]
