"""The mean predictive density of each row of some data."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from pyro import poutine
from pyro.distributions import Unit
from pyro.distributions.util import scale_and_mask
from torch import Tensor

from ..arguments import with_seed
from ..density.records import record
from ..density.survey import InspectedModel
from ..density.vectorized import count_draws, draw_counter, pick
from ..devices import precise, seeded
from ..discrete.marking import MarkDiscrete, is_discrete_latent
from ..discrete.posterior import summed_log_likelihood
from ..model.minibatches import AllRows
from ..model.placing import SetLatents, if_it_fits
from ..model.sites import Site, Values, is_latent, rows_of, sample_sites, unwrap, validation
from .predict import Choice, choose_latents, inspect_given

#: The most densities that are held at once, which are 16 MB in float32.
_NUMBERS_AT_ONCE = 2**22


def pointwise_log_likelihood(site: Site) -> Tensor:
    """Zero where it is masked, and not scaled as for a minibatch or by ``poutine.scale``."""
    return scale_and_mask(site["fn"].log_prob(site["value"]), mask=site["mask"])


@torch.no_grad()
def log_predictive(run_model: Callable[[], Any], samples: Values, choice: Choice) -> Values:
    run_model = AllRows()(run_model)
    with (
        seeded(0),
        poutine.block(),
        validation(False),
        SetLatents(pick(samples, 0), check=if_it_fits),
    ):
        sites = sample_sites(poutine.trace(run_model).get_trace())
    data = [site for site in sites if _is_data(site)]
    if not data:
        raise ValueError("The model observes nothing with these arguments. Pass the data to score.")
    own = {site["name"] for site in sites if _belongs_to_a_row(site, data)}
    with with_seed(choice.seed):
        samples, kept, _ = choose_latents(run_model, samples, choice, dropped=own)
        # A latent that is drawn from its prior may follow a discrete one, so then both are drawn.
        drawn = {site["name"] for site in sites if is_latent(site)} - kept.keys()
        readers = [_given(run_model, kept, data)]
        readers += [_summed(run_model, kept, data)] if own and drawn == own else []
        counted = kept | draw_counter(count_draws(samples))
        found = _log_mean(readers, counted, sum(math.prod(rows_of(site)) for site in data))
    # With an obs_mask, Pyro scores the data under another name.
    renamed = {f"{site['name']}_observed": site["name"] for site in sites}
    return {renamed.get(name, name): scores for name, scores in found.items()}


def _is_data(site: Site) -> bool:
    is_scored = not (isinstance(site["fn"], Unit) or unwrap(site)[1] is False)
    return bool(site["is_observed"] and is_scored and not site["infer"].get("_deterministic"))


def _belongs_to_a_row(site: Site, data: list[Site]) -> bool:
    """Whether it is a discrete latent whose draws say nothing about other rows."""
    plates, *others = ({frame.name for frame in x["cond_indep_stack"]} for x in (site, *data))
    is_own = bool(plates) and plates in others and not any(plates < each for each in others)
    return is_own and is_discrete_latent(site) and bool(site["fn"].has_enumerate_support)


#: From some draws of the latents, to each site's log densities at each.
_Reader = Callable[[Values], Values]


def _given(run_model: Callable[[], Any], kept: Values, data: list[Site]) -> _Reader:
    inspected = inspect_given(run_model, kept)

    def read(draws: Values) -> Values:
        with inspected:
            return record(inspected, draws, data, pointwise_log_likelihood)

    return read


def _summed(run_model: Callable[[], Any], kept: Values, data: list[Site]) -> _Reader:
    """Gives only the sites out of which the discrete latents can be summed exactly."""
    unscaled = _Unscaled()(MarkDiscrete(given=kept)(run_model))
    with validation(False):
        inspected = InspectedModel(unscaled, pick(kept, 0), takes_subsets=True)
    return partial(summed_log_likelihood, inspected, sites=data)


class _Unscaled(poutine.messenger.Messenger):
    def _pyro_sample(self, msg: Site) -> None:
        msg["scale"] = 1.0


def _log_mean(readers: list[_Reader], draws: Values, numbers_each: int) -> Values:
    """:param readers: What a later one gives takes the place of what an earlier one does."""
    count, step = count_draws(draws), max(1, _NUMBERS_AT_ONCE // max(1, numbers_each))
    totals: Values = {}
    for start in range(0, count, step):
        some = pick(draws, slice(start, start + step))
        found = {name: x for read in readers for name, x in read(some).items()}
        for name, x in found.items():
            total = precise(x).logsumexp(0)
            totals[name] = totals[name].logaddexp(total) if start else total
    means = {name: total - math.log(count) for name, total in totals.items()}
    # A masked row is left with the rounding of that sum.
    return {n: x.masked_fill(x.abs() < 1e-12, 0).to(found[n].dtype) for n, x in means.items()}
