"""What to try after a poor diagnosis."""

from typing import Any

from ..guides.draws import copula_parts
from ..guides.rank import MAX_FULL_DIM

_MANY_LATENTS = 100


def suggestions(guide: Any, latent_dim: int) -> list[str]:
    """The next things to try, cheapest first."""
    parts = copula_parts(guide)
    advice = ["Make sure that training has converged" + (": call fit." if parts else ".")]
    if not parts:
        advice.append("Try AutoGaussianCopula, whose margins can skew.")
    if limited := [part for part in parts if part.rank != "full"]:
        largest = max(part.latent_dim for part in limited)
        dense = ", or rank='full'" if largest <= MAX_FULL_DIM // 4 else ""
        advice.append(f"Try more rank than {limited[0].rank}{dense}, for more correlation.")
    if any(part.transform != "g_and_h" for part in parts):
        advice.append("Try transform='g_and_h', for heavier tails.")
    advice.append("If the model is hierarchical, non-centre it with LocScaleReparam.")
    advice.append("For exact draws, run NUTS through the guide with NeuTraReparam.")
    if latent_dim >= _MANY_LATENTS:
        advice.append(
            f"With {latent_dim} latents k is strict: small errors add up, so the margins may "
            "still be good. Compare guides by their ELBO."
        )
    return advice
