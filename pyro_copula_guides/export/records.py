"""Run the model at each draw, and put what its sites hold in the order of all of the data."""

from collections.abc import Callable

import torch
from pyro import poutine
from torch import Tensor

from ..model.log_joint import FOREIGN_NOISE
from ..model.minibatches import Rows, UseRows
from ..model.sites import Site, Values, is_subsampled
from ..model.survey import Survey
from ..model.vectorized import Vectorized, concatenate, count_draws, pick
from .names import plate_axes


def site_value(site: Site) -> Tensor:
    return torch.as_tensor(site["value"])


def check_all_rows(survey: Survey, sites: list[Site]) -> None:
    for site in sites:
        for frame in filter(is_subsampled, site["cond_indep_stack"]):
            if frame.name in survey.partial_plates:
                raise ValueError(
                    f"Plate {frame.name!r} shows only some rows of site {site['name']!r}, and we "
                    "cannot choose them. Call to_arviz with arguments that turn subsampling off."
                )


def record(
    survey: Survey, draws: Values, sites: list[Site], read: Callable[[Site], Tensor] = site_value
) -> Values:
    """What ``read`` makes of each of the sites on all of the data, at each draw."""
    if not sites:
        return {}

    def run(values: Values, rows: Rows) -> Values:
        model = UseRows(rows, survey.minibatched)(poutine.condition(survey.run_model, values))
        nodes = poutine.trace(model).get_trace().nodes
        found = {}
        for site in sites:
            value = read(nodes[site["name"]])
            for plate, axis in plate_axes(site).items():
                if plate in survey.reordered_plates:
                    value = value.index_select(axis, site_value(nodes[plate]).argsort())
            found[site["name"]] = value
        return found

    example = pick(draws, 0)
    many = Vectorized(run, FOREIGN_NOISE if survey.find_noise(example)[1] else "")
    batched = concatenate([many(*pair) for pair in survey.on_every_batch(draws)])
    survey.run(example)  # replaces whatever of vmap's the model has kept
    count = count_draws(draws)
    return {s["name"]: _join_batches(batched.pop(s["name"]), s, survey, count) for s in sites}


def _join_batches(value: Tensor, site: Site, survey: Survey, draws: int) -> Tensor:
    plates, axes = survey.minibatched, plate_axes(site)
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
