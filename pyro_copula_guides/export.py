"""Hand a fit to ArviZ."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from pyro import poutine
from pyro.distributions import Unit
from torch import Tensor

from .arguments import check_count
from .extras import require
from .guides.draws import Sampler
from .model.minibatches import Rows, UseRows
from .model.survey import Survey
from .model.vectorized import Values, Vectorized, concatenate, count_draws, on_every_batch, stack

Site = dict[str, Any]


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
    run_model = partial(model, *args, **kwargs)
    survey = Survey(run_model, sampler.example)
    sites = {site["name"]: site for site in survey.sites if not isinstance(site["fn"], Unit)}
    derived = [name for name, site in sites.items() if site["infer"].get("_deterministic")]
    data = [name for name, site in sites.items() if site["is_observed"] and name not in derived]
    if survey.enumerated:
        derived = []  # they may depend on a discrete site, which has no posterior draws

    posterior = concatenate([values for values, _ in sampler.chunks(num_samples)])
    posterior |= _record(run_model, survey, posterior, [sites[name] for name in derived])
    observed = _record(run_model, survey, stack([sampler.example]), [sites[name] for name in data])
    groups = {"posterior": {name: v.unsqueeze(0).cpu().numpy() for name, v in posterior.items()}}
    if observed:
        groups["observed_data"] = {name: v[0].cpu().numpy() for name, v in observed.items()}
    taken = {*sites, "chain", "draw"}
    dims = {name: _dimension_names(sites[name], taken) for name in [*posterior, *observed]}
    return arviz.from_dict(groups, dims=dims, coords=coords, sample_dims=["chain", "draw"])


def _plate_axes(site: Site) -> dict[str, int]:
    """Which axis of the site's value each of its plates stands for."""
    shape = torch.as_tensor(site["value"]).shape
    frames = [frame for frame in site["cond_indep_stack"] if frame.vectorized]
    # By default, pyro.deterministic counts all of its value's dimensions as event dimensions.
    lowest = 0 if site["infer"].get("_deterministic") else site["fn"].event_dim
    best: dict[str, int] = {}
    for event_dim in range(site["fn"].event_dim, lowest - 1, -1):
        axes = [(frame, len(shape) - event_dim + frame.dim) for frame in frames]
        matching = {f.name: axis for f, axis in axes if axis >= 0 and shape[axis] == f.size}
        best = max(best, matching, key=len)
    return best


def _dimension_names(site: Site, taken: set[str]) -> list[str]:
    names = [f"{site['name']}_dim_{axis}" for axis in range(torch.as_tensor(site["value"]).dim())]
    for plate, axis in _plate_axes(site).items():
        names[axis] = f"{plate}_plate" if plate in taken else plate
    return names


def _record(
    run_model: Callable[[], Any], survey: Survey, draws: Values, sites: list[Site]
) -> Values:
    """The sites' values on all of the data, at each draw."""
    if not sites:
        return {}

    def run(values: Values, rows: Rows) -> Values:
        model = UseRows(rows, survey.minibatched)(poutine.condition(run_model, values))
        nodes = poutine.trace(model).get_trace().nodes
        return {site["name"]: torch.as_tensor(nodes[site["name"]]["value"]) for site in sites}

    many = Vectorized(run)
    batched = concatenate([many(*pair) for pair in on_every_batch(draws, survey)])
    return {
        s["name"]: _join_batches(batched[s["name"]], s, survey, count_draws(draws)) for s in sites
    }


def _join_batches(value: Tensor, site: Site, survey: Survey, draws: int) -> Tensor:
    plates, axes = survey.minibatched, _plate_axes(site)
    value = value.unflatten(0, [draws, *(plate.num_batches for plate in plates.values())])
    for position, (name, plate) in reversed(list(enumerate(plates.items(), 1))):
        if name in axes:
            axis = position + axes[name]
            value = (
                value.movedim(position, axis).flatten(axis, axis + 1).narrow(axis, 0, plate.size)
            )
        else:
            value = value.select(position, 0)
    return value
