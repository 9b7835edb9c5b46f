"""Run a model at posterior draws, on new arguments."""

from collections.abc import Callable, Collection, Sequence
from functools import partial
from typing import Any

import torch
from pyro import poutine
from pyro.distributions import Unit
from pyro.poutine.messenger import Messenger
from torch import Tensor

from ..density.records import check_all_rows, record, replicate, site_value
from ..density.survey import Survey
from ..density.vectorized import count_draws, pick
from ..model.sites import Site, Values, is_latent, is_subsampled, unwrap, validation
from ..numerics import seeded


@torch.no_grad()
def predict(
    model: Callable[..., Any],
    samples: Values,
    args: Any,
    kwargs: Any,
    from_prior: bool | Sequence[str],
) -> Values:
    named = (
        []
        if isinstance(from_prior, bool)
        else [from_prior]
        if isinstance(from_prior, str)
        else list(from_prior)
    )
    if unknown := [name for name in named if name not in samples]:
        raise ValueError(f"from_prior has {unknown}, but the latent sites are {list(samples)}.")
    run_model = partial(model, *args, **kwargs)
    offered = {name: x for name, x in pick(samples, 0).items() if name not in named}
    with (
        seeded(0),
        poutine.block(),
        validation(False),
        _Fitting(offered, from_prior is True) as fitting,
    ):
        run_model()
    kept = {name: samples[name] for name in fitting.names}
    survey = Survey(_DrawOthers(fitting.names)(run_model), pick(kept, 0))
    sites = [site for site in survey.sites if site["name"] not in kept and _is_wanted(site, survey)]
    check_all_rows(survey, sites)
    # The nameless entry counts the draws even if no latent is kept.
    draws = kept | {"": torch.zeros(count_draws(samples), device="cpu")}
    return record(survey, draws, sites, partial(_read, survey.derived))


def _is_wanted(site: Site, survey: Survey) -> bool:
    is_masked = unwrap(site)[1] is False and not site["infer"].get("is_drawn")
    return site["name"] in survey.derived or not (isinstance(site["fn"], Unit) or is_masked)


def _read(derived: list[str], site: Site) -> Tensor:
    is_data = not (site["name"] in derived or site["infer"].get("is_drawn"))
    return replicate(site) if is_data else site_value(site)


class _Fitting(Messenger):
    """Notes the latents that can take their posterior draws."""

    def __init__(self, values: Values, may_redraw: bool) -> None:
        super().__init__()
        self.values, self.may_redraw = values, may_redraw
        self.names: list[str] = []

    def _pyro_sample(self, msg: Site) -> None:
        if not (is_latent(msg) and (name := msg["name"]) in self.values):
            return
        value, shape = self.values[name], list(msg["fn"].shape())
        for frame in (f for f in msg["cond_indep_stack"] if f.vectorized and is_subsampled(f)):
            shape[frame.dim - msg["fn"].event_dim] = frame.full_size
        if list(value.shape) == shape:
            self.names.append(name)
            msg["value"] = value[tuple(map(slice, msg["fn"].shape()))]
        elif not self.may_redraw:
            raise ValueError(
                f"Latent site {name!r} now has shape {tuple(shape)}, but its draws have shape "
                f"{tuple(value.shape)}. To draw it from its prior given the other latents, as for "
                f"new groups, pass from_prior=[{name!r}], or from_prior=True for all such sites."
            )


class _DrawOthers(Messenger):
    """Draws each latent that is not kept, so that it counts as part of the model's own run."""

    def __init__(self, kept: Collection[str]) -> None:
        super().__init__()
        self.kept = set(kept)

    def _pyro_sample(self, msg: Site) -> None:
        if is_latent(msg) and msg["name"] not in self.kept:
            msg["value"], msg["is_observed"] = msg["fn"].sample(), True
            msg["infer"] = {"is_drawn": True}
