"""Score held-out data: each row's density, averaged over the draws."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from pyro import poutine
from torch import Tensor

from ..core.model.minibatches import AllRows
from ..core.model.roles import Role, likelihood_terms, plates_of, role_of, whole_of
from ..core.model.sites import Site, Values, is_latent, site_size, validation
from ..density.discrete import MarkDiscrete, is_discrete_latent, summed_log_likelihood
from ..density.inspection import InspectedModel
from ..density.records import record
from ..density.vectorized import count_draws, draw_counter, pick
from ..util.arguments import with_seed
from ..util.devices import precise
from ..util.numerics import chunk_sizes
from .choice import Choice, choose_latents
from .integrate import NotIntegrableError, integrals_for, pointwise_log_likelihood
from .rows import sites_at
from .simulate import inspect_given

#: Where rows' latents are integrated out, this many of the draws are used unless the user says how
#: many. Their noise is then about 0.01 nats a row.
_DRAWS_TO_INTEGRATE = 1000
#: In nats: the standard error of a typical row's score, where latents are drawn from their prior.
#: The draws are repeated up to this many times to reach it.
_MAX_ERROR, _MAX_REPEATS = 0.05, 32

#: From some draws of the latents, to each site's log densities at each.
_Reader = Callable[[Values], Values]


@torch.no_grad()
def log_predictive(
    run_model: Callable[[], Any], samples: Values, choice: Choice, idle: list[str]
) -> Values:
    """Score each row of the data.

    :param idle: Latents on which nothing depends, whose draws are of no use.
    """
    run_model = AllRows()(run_model)
    sites = sites_at(run_model, pick(samples, 0))
    terms = _scored_terms(sites)
    data = [site for site in sites if site["name"] in terms]
    classes = {site["name"] for site in sites if _is_a_rows_class(site, data)}
    with with_seed(choice.seed):
        dropped = [*idle, *(() if choice.same_rows else classes)]
        samples, kept, extended = choose_latents(run_model, samples, choice, dropped)
        drawn = {site["name"] for site in sites if is_latent(site)} - kept.keys() - set(idle)
        readers, open_terms, integrals = [], dict(terms), []
        # A latent that is drawn from its prior may follow a discrete one, so then both are drawn.
        if drawn and drawn <= classes and all(len(own) == 1 for own in terms.values()):
            readers.append(_summed(run_model, kept, data))
        elif drawn and not extended:
            integrals = integrals_for(run_model, pick(kept, 0), sites, terms)
            for name in (name for integral in integrals for name in integral.terms):
                del open_terms[name]
            drawn -= {name for integral in integrals for name in integral.names}
        draws = kept | draw_counter(count_draws(samples))
        size = sum(map(site_size, sites))
        found: Values = {}
        try:
            if integrals:
                count = min(count_draws(samples), choice.num_samples or _DRAWS_TO_INTEGRATE)
                spaced = torch.linspace(0, count_draws(samples) - 1, count, device="cpu")
                some = pick(draws, spaced.long())
                found |= _log_mean(list(integrals), some, size, is_noisy=bool(drawn))
                for integral in integrals:
                    integral.check(is_averaged=True)
            if open_terms:
                is_noisy = bool(extended or (drawn and not readers))
                given = _given(run_model, kept, sites, open_terms)
                if extended:  # the added groups are drawn anew for each repeat
                    given = _redrawing(
                        given, partial(choose_latents, run_model, choice=choice), samples
                    )
                    draws |= {"_draw": torch.arange(count_draws(samples), device="cpu")}
                found |= _log_mean([given, *readers], draws, size, is_noisy=is_noisy)
        except NotIntegrableError as error:
            raise ValueError(
                f"These data cannot be scored to within {_MAX_ERROR} nats a row, as {error}. Raise "
                "num_samples, or write the model with those latents integrated out."
            ) from None
    # With an obs_mask, Pyro scores the data under another name.
    return {whole_of(site) or site["name"]: found[site["name"]] for site in data}


def _scored_terms(sites: list[Site]) -> dict[str, list[str]]:
    """The data with their rows' factors, and the factors of a plate that holds no latent."""
    terms = likelihood_terms(sites)
    if not terms:
        raise ValueError("The model observes nothing with these arguments. Pass the data to score.")
    return terms | {name: [name] for name in loose_factors(sites)}


def loose_factors(sites: list[Site]) -> list[str]:
    """Name the factors in a plate that holds neither a latent nor observations."""
    counted = {name for own in likelihood_terms(sites).values() for name in own}
    of_latents = frozenset().union(*(plates_of(site) for site in sites if is_latent(site)))
    factors = (site for site in sites if role_of(site) is Role.FACTOR)
    return [s["name"] for s in factors if s["name"] not in counted and plates_of(s) - of_latents]


def _is_a_rows_class(site: Site, data: list[Site]) -> bool:
    """Whether it is a discrete latent whose draws say nothing about other rows."""
    plates, *others = map(plates_of, (site, *data))
    is_own = bool(plates) and plates in others and not any(plates < each for each in others)
    return is_own and is_discrete_latent(site) and bool(site["fn"].has_enumerate_support)


def _given(
    run_model: Callable[[], Any], kept: Values, sites: list[Site], terms: dict[str, list[str]]
) -> _Reader:
    inspected = inspect_given(run_model, kept)
    wanted = [site for site in sites if any(site["name"] in own for own in terms.values())]

    def read(draws: Values) -> Values:
        with inspected:
            return added_up(record(inspected, draws, wanted, pointwise_log_likelihood), terms)

    return read


def added_up(found: Values, terms: dict[str, list[str]]) -> Values:
    """Each observed site's log likelihood, with that of the factors in its rows."""
    return {
        name: sum((found[each] for each in own[1:]), found[name]) for name, own in terms.items()
    }


def _redrawing(read: _Reader, choose: Callable[[Values], Any], samples: Values) -> _Reader:
    """A reader that gives the draws other values for their added groups at each call."""
    return lambda draws: read(choose(pick(samples, draws["_draw"])).kept | {"": draws[""]})


def _summed(run_model: Callable[[], Any], kept: Values, data: list[Site]) -> _Reader:
    """Gives only the sites out of which the discrete latents can be summed exactly."""
    unscaled = _Unscaled()(MarkDiscrete(given=kept)(run_model))
    with validation(False):
        inspected = InspectedModel(unscaled, pick(kept, 0), takes_subsets=True)
    return partial(summed_log_likelihood, inspected, sites=data)


class _Unscaled(poutine.messenger.Messenger):
    def _pyro_sample(self, msg: Site) -> None:
        msg["scale"] = 1.0


def _log_mean(readers: list[_Reader], draws: Values, size: int, *, is_noisy: bool) -> Values:
    """Each row's log mean density, in memory that does not grow with the draws.

    :param readers: What a later one gives takes the place of what an earlier one does.
    :param is_noisy: Whether they draw latents from the prior, so that repeating them gains.
    """
    indices = torch.arange(count_draws(draws), device="cpu")
    #: For each site, the log sums of its densities and of their squares.
    totals: Values = {}
    for repeat in range(1, _MAX_REPEATS + 1):
        for index in indices.split(chunk_sizes(len(indices), max(1, size))):
            found = {name: x for read in readers for name, x in read(pick(draws, index)).items()}
            for name, x in found.items():
                total = torch.stack([precise(x).logsumexp(0), (2 * precise(x)).logsumexp(0)])
                totals[name] = totals[name].logaddexp(total) if name in totals else total
        count = repeat * len(indices)
        errors = {name: _typical_error(total, count) for name, total in totals.items()}
        if not is_noisy or max(errors.values()) <= _MAX_ERROR:
            break
    else:
        name = max(errors, key=errors.__getitem__)
        raise NotIntegrableError(f"too few draws of the prior come near the rows of site {name!r}")
    means = {name: total[0] - math.log(count) for name, total in totals.items()}
    # A masked row is left with the rounding of that sum.
    return {n: x.masked_fill(x.abs() < 1e-12, 0).to(found[n].dtype) for n, x in means.items()}


def _typical_error(totals: Tensor, count: int) -> float:
    """The root mean square, over the rows, of the standard error of a log mean."""
    variances = ((totals[1] - 2 * totals[0]).exp() - 1 / count).nan_to_num(0.0).clamp(min=0)
    return float(variances.mean().sqrt()) if variances.numel() else 0.0
