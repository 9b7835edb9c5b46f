"""Make sure that a model means the same when its discrete latents take all values at once."""

from functools import partial

import torch
from pyro import poutine
from pyro.distributions.util import scale_and_mask
from pyro.ops import packed
from torch import Tensor

from ..density.enumeration import Factors, exact_log_prob
from ..density.survey import InspectedModel
from ..density.vectorized import agree, pick
from ..devices import seeded
from ..model.minibatches import first_rows
from ..model.placing import SetLatents
from ..model.sites import Site, Values, validation
from .factors import factors_at, named

#: A wrong sum may by chance be right at one choice of the discrete values.
_CHOICES = 4


#: The advice for discrete latents that meet in one term, which no plate can hold.
JOINED = (
    "If a few such latents meet in one term, as indicators do in a regression, give each a site "
    "of its own outside any plate:\n"
    "    on = [pyro.sample(f'on_{i}', Bernoulli(0.5)) for i in range(6)]\n"
    "    mean = sum(on[i] * slab[i] * x[:, i] for i in range(6))"
)


def refusal(names: list[str], reason: object) -> ValueError:
    listed = ", ".join(map(repr, names[:5])) + (" and others" if len(names) > 5 else "")
    return ValueError(
        f"The discrete latent {listed} cannot be summed out: {reason}. The model must run with "
        "all of the values at once, along a new dimension on the left. So declare each batch "
        "dimension with pyro.plate, use torch.where in place of if, index with "
        "pyro.ops.indexing.Vindex, and keep each row's latent to its own row. " + JOINED
    )


def check_sum(inspected: InspectedModel) -> None:
    """Compare each site's density at some values of the discrete latents with a plain run's."""
    rows, points = first_rows(inspected.minibatched), inspected.test_points
    values = inspected.cut_to_rows(pick(points, 0), rows)
    with torch.no_grad(), poutine.block(), validation(False):
        try:
            factors = factors_at(inspected, values, rows)
        except (RuntimeError, ValueError, KeyError, IndexError) as error:
            raise refusal(inspected.enumerated, str(error).partition("\n")[0]) from error
        for seed in range(_CHOICES):
            indices: Values = {}
            choose = SetLatents(otherwise=partial(_any_value, indices))
            with seeded(seed), poutine.trace() as plain, choose:
                inspected.conditioned(values, rows)()
            for name in (site["name"] for site in inspected.sites):
                site = plain.trace.nodes[name]
                if not agree(_at(factors, name, indices), _total(_masked(site))):
                    raise refusal(inspected.enumerated, f"site {name!r} then gets another density")


def _any_value(indices: Values, site: Site) -> Tensor:
    """Notes its place in the site's support."""
    support = support_of(site)
    indices[site["name"]] = torch.randint(
        len(support), site["fn"].batch_shape, device=support.device
    )
    return support[indices[site["name"]]]


def support_of(site: Site) -> Tensor:
    """A discrete site's values, one to a row."""
    return site["fn"].enumerate_support(expand=False).reshape(-1, *site["fn"].event_shape)


def _masked(site: Site) -> Tensor:
    return scale_and_mask(exact_log_prob(site), mask=site["mask"])


def _total(log_prob: Tensor) -> Tensor:
    return log_prob.clamp(min=-1e6).sum()


def _at(factors: Factors, name: str, indices: Values) -> Tensor:
    trace = factors.trace
    site = trace.nodes[name]
    log_prob = packed.pack(_masked(site), site["infer"]["_dim_to_symbol"])
    for latent, index in indices.items():
        infer = trace.nodes[latent]["infer"]
        if (symbol := infer.get("_enumerate_symbol", "?")) in log_prob._pyro_dims:
            index = packed.pack(index, infer["_dim_to_symbol"])
            log_prob = packed.gather(log_prob, named(index, index._pyro_dims), symbol)
    return _total(log_prob)
