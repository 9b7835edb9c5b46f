"""Draws from the model before it has seen any data."""

import pyro.distributions as dist

from ..density.survey import Survey
from ..inferring.predict import simulate
from ..model.sites import Values, is_latent, unwrap


def prior_groups(survey: Survey, posterior: Values) -> dict[str, Values]:
    """As many draws as the posterior has."""
    latents = [site for site in survey.sites if is_latent(site)]
    for site in latents:
        fn, used = unwrap(site)
        if isinstance(fn, dist.ImproperUniform) or used is False:
            raise ValueError(
                f"Site {site['name']!r} has an improper prior, which cannot be drawn from. Give it "
                "a proper one, or pass prior=False."
            )
    drawn = simulate(survey.run_model, posterior, {})
    names = {site["name"] for site in latents} | set(survey.derived)
    return {
        "prior": {name: x for name, x in drawn.items() if name in names},
        "prior_predictive": {name: x for name, x in drawn.items() if name not in names},
    }
