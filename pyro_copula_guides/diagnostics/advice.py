"""What to try after a poor diagnosis."""

from ..guides.base import CopulaGuide


def suggestions(parts: list[CopulaGuide]) -> list[str]:
    """The next things to try, cheapest first."""
    advice = ["Make sure that training has converged" + (": call fit." if parts else ".")]
    if not parts:
        advice.append("Try AutoGaussianCopula, whose margins can skew.")
    advice += dict.fromkeys(line for part in parts for line in part.suggestions())
    advice.append("For exact draws, run NUTS through the guide with NeuTraReparam.")
    return advice
