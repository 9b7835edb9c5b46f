"""The public entry point."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from pyro.distributions import Unit

from ..arguments import check_count, warns_of_shared_keywords
from ..extras import require
from ..guides.sampler import Sampler, survey_for
from ..model.vectorized import concatenate, stack
from .names import SAMPLE_DIMS, Names
from .records import check_all_rows, record


@warns_of_shared_keywords
@torch.no_grad()
def to_arviz(
    model: Callable[..., Any],
    guide: Callable[..., Any],
    *args: Any,
    num_samples: int = 1000,
    coords: dict[str, Any] | None = None,
    **kwargs: Any,
) -> Any:
    """An ArviZ ``DataTree`` with one chain of independent draws. Needs the ``arviz`` extra.

    ``posterior`` holds the latent and deterministic sites, and ``observed_data`` the observed
    ones. Plates become named dimensions, and minibatches are put together again.

    :param model: A Pyro model.
    :param guide: A trained guide; Pyro's own work too.
    :param args: Passed to the model and the guide, as are ``kwargs``.
    :param num_samples: The number of draws.
    :param coords: Labels for the dimensions, by plate name.
    """
    arviz = require("arviz_base", "arviz-base", "arviz")
    check_count("num_samples", num_samples)
    sampler = Sampler(guide, *args, **kwargs)
    if sampler.subsampled:
        raise ValueError(
            f"The guide draws only some rows of site {sampler.subsampled[0]!r}. "
            "Call to_arviz with arguments that turn subsampling off."
        )
    survey = survey_for(guide, partial(model, *args, **kwargs), sampler.example)
    sites = {site["name"]: site for site in survey.sites if not isinstance(site["fn"], Unit)}
    data = [s for name, s in sites.items() if s["is_observed"] and name not in survey.derived]
    # With enumerated sites, a derived one may depend on a value that has no posterior draws.
    derived = [] if survey.enumerated else [sites[name] for name in survey.derived]
    check_all_rows(survey, data + derived)

    posterior = concatenate([values for values, _ in sampler.chunks(num_samples)])
    posterior |= record(survey, posterior, derived)
    observed = record(survey, stack([sampler.example]), data)
    groups = {
        "posterior": {name: value.unsqueeze(0) for name, value in posterior.items()},
        "observed_data": {name: value[0] for name, value in observed.items()},
    }
    names = Names(list(sites.values()))
    arrays = {
        group: {names.sites[name]: value.cpu().numpy() for name, value in values.items()}
        for group, values in groups.items()
        if values
    }
    dims = {names.sites[name]: names.dimensions(sites[name]) for name in [*posterior, *observed]}
    coords = coords and {names.plates.get(name, name): labels for name, labels in coords.items()}
    return arviz.from_dict(arrays, dims=dims, coords=coords, sample_dims=SAMPLE_DIMS)
