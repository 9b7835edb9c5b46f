"""The groups that have a value for every observation at every draw."""

import warnings
from collections.abc import Callable

import torch
from pyro.distributions.util import scale_and_mask
from torch import Tensor

from ..model.sites import Site, Values
from ..model.survey import Survey
from ..model.vectorized import count_draws
from .records import record, site_value

#: By default a group with more numbers is left out; in float32 this many take 512 MB.
_MAX_NUMBERS = 2**27


def pointwise_log_likelihood(site: Site) -> Tensor:
    """Zero where it is masked, and not scaled as for a minibatch or by ``poutine.scale``."""
    return scale_and_mask(site["fn"].log_prob(site["value"]), mask=site["mask"])


def replicate(site: Site) -> Tensor:
    """A new observation, given the draw and any real observations that came before it."""
    fn, shape = site["fn"], site_value(site).shape
    batch_shape = torch.broadcast_shapes(fn.batch_shape, shape[: len(shape) - fn.event_dim])
    return fn.expand(batch_shape).sample()


def without_masked(log_likelihood: Tensor) -> tuple[Tensor, Tensor] | None:
    """If some entries never count, the others and their flat indices. ArviZ fails on constants."""
    flat = log_likelihood.reshape(len(log_likelihood), -1)
    used = (flat != 0).any(0).nonzero()[:, 0]
    return None if len(used) == flat.shape[1] else (flat[:, used], used)


READERS: dict[str, Callable[[Site], Tensor]] = {
    "log_likelihood": pointwise_log_likelihood,
    "posterior_predictive": replicate,
}


def pointwise_group(
    group: str, wanted: bool | None, survey: Survey, draws: Values, sites: list[Site], size: int
) -> Values:
    """:param wanted: None for a default that warns and gives nothing where True would raise.

    :param size: The number of observed values in all of the data.
    """
    if wanted is False or not sites:
        return {}
    try:
        for site in sites:
            shape = site_value(site).shape
            if torch.broadcast_shapes(shape, site["fn"].shape()) != shape:
                raise ValueError(f"site {site['name']!r} broadcasts its data; expand them first")
        if survey.enumerated:
            raise ValueError(f"the enumerated site {survey.enumerated[0]!r} has no posterior draws")
        if wanted is None and size * count_draws(draws) > _MAX_NUMBERS:
            raise ValueError(
                f"it would hold {size * count_draws(draws):.1e} numbers; lower num_samples, or "
                f"insist with {group}=True"
            )
        return record(survey, draws, sites, READERS[group])
    except (ValueError, RuntimeError) as error:  # such as a distribution that cannot be sampled
        if wanted:
            raise
        reason = str(error).partition("\n")[0] or type(error).__name__
        warnings.warn(f"{group} is left out: {reason}. {group}=False silences this.", stacklevel=6)
        return {}
