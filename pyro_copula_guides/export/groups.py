"""What goes into each of ArviZ's groups, and what has to be left out."""

import warnings
from collections.abc import Callable

import torch
from pyro.distributions import Unit
from torch import Tensor

from ..density.records import follows_the_minibatch, record, replicate, site_value
from ..density.survey import InspectedModel
from ..density.vectorized import agree, count_draws, draw_counter, pick
from ..devices import seeded
from ..discrete.marking import MarkDiscrete, is_discrete_latent
from ..discrete.posterior import summed_log_likelihood
from ..draws.predict import check_proper, simulate
from ..draws.score import pointwise_log_likelihood
from ..model.sites import Site, Values, is_latent, unwrap

#: By default a group with more numbers is left out; in float32 this many take 512 MB.
_MAX_NUMBERS = 2**27
#: Enough draws and reruns that a value which varies will not repeat by chance.
_DRAWS_TO_COMPARE = 8


def warn(message: str, depth: int = 7) -> None:
    """:param depth: How many calls lie between the user's own and this one."""
    warnings.warn(message, stacklevel=depth + 1)


def is_counted(site: Site) -> Tensor:
    """Which entries of the log likelihood no mask hides."""
    log_prob, (inner, used) = site["fn"].log_prob(site["value"]), unwrap(site)
    used = torch.as_tensor(used, device=log_prob.device)
    for _ in range(min(used.dim(), len(inner.batch_shape) - len(site["fn"].batch_shape))):
        used = used.any(-1)
    return used.expand(torch.broadcast_shapes(used.shape, log_prob.shape))


READERS: dict[str, Callable[[Site], Tensor]] = {
    "log_likelihood": pointwise_log_likelihood,
    "posterior_predictive": replicate,
}


def _few(draws: Values) -> Values:
    return pick(draws, torch.arange(_DRAWS_TO_COMPARE, device="cpu") % count_draws(draws))


def derived_group(inspected: InspectedModel, draws: Values, sites: list[Site]) -> Values:
    """The deterministic and reparameterised sites."""
    partial = follows_the_minibatch(inspected, pick(draws, slice(1)), sites)
    for name in partial:
        warn(
            f"Site {name!r} is left out: its value depends on the minibatch. Call to_arviz with "
            "arguments that turn subsampling off."
        )
    return record(inspected, draws, [site for site in sites if site["name"] not in partial])


def observed_group(inspected: InspectedModel, draws: Values, sites: list[Site]) -> Values:
    """The data. Refuses those whose entries stand for other rows on each run."""
    one, runs = pick(draws, slice(1)), []
    for seed in range(_DRAWS_TO_COMPARE if sites else 0):
        with seeded(seed):
            nodes = inspected.run(pick(draws, 0))[0].nodes
        runs.append({site["name"]: site_value(nodes[site["name"]]) for site in sites})
    changing = [name for run in runs for name in run if not agree(run[name], runs[0][name], 0.0)]
    for name in changing + follows_the_minibatch(inspected, one, sites):
        raise ValueError(
            f"Observed site {name!r} holds other rows on each run, and lies in no plate that says "
            "which. Observe it inside pyro.plate(..., subsample_size=...), or call to_arviz with "
            "arguments that turn subsampling off."
        )
    observed = {}
    for name, values in record(inspected, _few(draws), sites).items():
        if agree(values, values[:1].expand(values.shape), 0.0):
            observed[name] = values[0]
        else:
            warn(f"Site {name!r} is left out of observed_data: its value depends on the latents.")
    return observed


def counted_entries(inspected: InspectedModel, draws: Values, sites: list[Site]) -> Values:
    """For each site with masked entries, the flat indices of the others. ArviZ fails on those."""
    masked = [site for site in sites if isinstance(unwrap(site)[1], Tensor)]
    counted = {
        n: x.any(0).flatten() for n, x in record(inspected, draws, masked, is_counted).items()
    }
    return {name: used.nonzero()[:, 0] for name, used in counted.items() if not used.all()}


def warn_unless_pointwise(
    inspected: InspectedModel, log_likelihood: Values, sites: list[Site]
) -> None:
    """``loo`` needs one value for each observation."""
    if not sites and (factors := [s["name"] for s in inspected.sites if isinstance(s["fn"], Unit)]):
        warn(
            f"log_likelihood is left out: the model observes nothing, and a factor such as "
            f"{factors[0]!r} may be a prior. For pointwise values, observe each row with "
            "pyro.sample(..., obs=...) inside a plate. log_likelihood=False silences this."
        )
    for site in (site for site in sites if site["name"] in log_likelihood):
        if log_likelihood[site["name"]][0].numel() == 1 < site_value(site).numel():
            warn(
                f"Site {site['name']!r} is one event, so loo will take it for one observation. "
                "For pointwise values, observe it inside a plate, without to_event."
            )


def without_discrete_latents(inspected: InspectedModel, draws: Values, sites: list[Site]) -> Values:
    """The log likelihoods that can have discrete latents summed out, which ``loo`` needs."""
    discrete = {s["name"] for s in inspected.sites if is_discrete_latent(s)}
    continuous = {name: x for name, x in draws.items() if name not in discrete}
    if not (discrete and sites):
        return {}
    marked = InspectedModel(MarkDiscrete()(inspected.run_model), pick(continuous, 0))
    counter = draw_counter(count_draws(draws))
    return summed_log_likelihood(marked, continuous | counter, sites)


def pointwise_group(
    group: str, wanted: bool | None, inspected: InspectedModel, draws: Values, sites: list[Site]
) -> Values:
    """:param wanted: None for a default that warns and gives nothing where True would raise."""
    if wanted is False or not sites:
        return {}
    try:
        for site in sites:
            shape = site_value(site).shape
            if torch.broadcast_shapes(shape, site["fn"].shape()) != shape:
                raise ValueError(f"site {site['name']!r} broadcasts its data; expand them first")
        if inspected.enumerated:
            raise ValueError(
                f"the enumerated site {inspected.enumerated[0]!r} has no posterior draws, "
                "which infer would make"
            )
        one = pick(draws, slice(1))
        for name in follows_the_minibatch(inspected, one, sites, pointwise_log_likelihood):
            raise ValueError(f"site {name!r} depends on which rows share a minibatch")
        size = count_draws(draws) * sum(x.numel() for x in record(inspected, one, sites).values())
        if wanted is None and size > _MAX_NUMBERS:
            raise ValueError(
                f"it would hold {size:.1e} numbers; lower num_samples, or insist with {group}=True"
            )
        return record(inspected, draws, sites, READERS[group])
    except (ValueError, RuntimeError, AssertionError) as error:  # as if it cannot be sampled
        if wanted:
            raise
        reason = str(error).partition("\n")[0] or type(error).__name__
        warn(f"{group} is left out: {reason}. {group}=False silences this.")
        return {}


def prior_groups(inspected: InspectedModel, posterior: Values) -> dict[str, Values]:
    """As many draws as the posterior has."""
    latents = [site for site in inspected.sites if is_latent(site)]
    for site in latents:
        check_proper(site, "pass prior=False")
    drawn = simulate(inspected.run_model, posterior, {})
    names = {site["name"] for site in latents} | set(inspected.derived)
    return {
        "prior": {name: x for name, x in drawn.items() if name in names},
        "prior_predictive": {name: x for name, x in drawn.items() if name not in names},
    }
