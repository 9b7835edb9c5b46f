"""The public entry point and its report."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from pyro.distributions import Delta
from pyro.infer.autoguide import AutoDelta
from torch import nn

from ..arguments import check_count, warns_of_shared_keywords
from ..guides.sampler import Sampler
from ..model.sites import is_latent
from .advice import suggestions
from .margins import margin_distances
from .weights import effective_sample_size, pareto_k, weigh

_MAX_PARETO_K = 0.7
#: In nats. A guide that is far too wide has bounded weights, so k alone would pass it.
_MAX_DIVERGENCE = 1.0
#: k has no scale, so it can be large for weights that hardly vary. This ESS share overrules it.
_NEARLY_EXACT = 0.95


@dataclass(frozen=True, repr=False)
class Diagnosis:
    """What :func:`diagnose` returns. Print it for a verdict and what to try next."""

    #: The evidence lower bound, and its Monte Carlo standard error.
    elbo: float
    elbo_se: float
    #: By importance sampling. It tends to be too low unless the fit is reliable.
    log_evidence: float
    #: How heavy the importance weights' tail is: up to 0.7 is good.
    pareto_k: float
    #: How many of the ``num_samples`` draws count once they are weighted.
    effective_sample_size: float
    num_samples: int
    #: Whether the ELBO is within 1 nat of the log evidence, and k is at most 0.7 or 95% of the
    #: draws count. ``None`` if minibatch noise rules out a verdict; only the ELBO is then given.
    reliable: bool | None
    advice: tuple[str, ...]

    def __repr__(self) -> str:
        lines = [f"ELBO          {self.elbo:.2f} +/- {self.elbo_se:.2f}"]
        if self.reliable is not None:
            lines += [
                f"log evidence  {self.log_evidence:.2f}",
                f"Pareto k      {self.pareto_k:.2f} (up to {_MAX_PARETO_K} is good)",
                f"ESS           {self.effective_sample_size:.0f} of {self.num_samples} draws",
            ]
        verdicts = {True: "Reliable.", False: "Not reliable.", None: "No verdict."}
        return "\n".join([*lines, verdicts[self.reliable], *(f"- {line}" for line in self.advice)])


@warns_of_shared_keywords
@torch.no_grad()
def diagnose(
    model: Callable[..., Any],
    guide: Callable[..., Any],
    *args: Any,
    num_samples: int = 4000,
    **kwargs: Any,
) -> Diagnosis:
    """Judge a trained guide by importance sampling. It cannot see a mode that the guide missed.

    :param model: A Pyro model. If Pyro subsamples its data, all of the data are used here.
    :param guide: Any guide with a density, Pyro's own included.
    :param args: Passed to the model and the guide, as are ``kwargs``.
    :param num_samples: The number of draws, at least 100. They are made in bounded chunks.
    """
    check_count("num_samples", num_samples, minimum=100)
    sampler = Sampler(guide, *args, **kwargs)
    _check_has_density(sampler)
    weights, kept, noise, fault, survey = weigh(
        partial(model, *args, **kwargs), sampler, num_samples
    )
    elbo, elbo_se = float(weights.mean()), float(weights.std()) / math.sqrt(num_samples)
    if noise:
        reason = f"The weights are noisy because {noise}. Call diagnose on all of the data."
        return Diagnosis(elbo, elbo_se, math.nan, math.nan, math.nan, num_samples, None, (reason,))

    log_evidence = float(weights.logsumexp(0)) - math.log(num_samples)
    k, divergence = pareto_k(weights), log_evidence - elbo
    ess = effective_sample_size(weights)
    light_tail = k <= _MAX_PARETO_K or ess >= _NEARLY_EXACT * num_samples
    shifts = [margin_distances(x, x, weights.softmax(0)).max() for x in kept.values() if x.numel()]
    reliable = light_tail and divergence <= _MAX_DIVERGENCE and not fault
    reliable = reliable and all(shift <= 0.2 for shift in shifts)
    advice = []
    if fault or not math.isfinite(elbo):
        advice = [f"The log density is NaN, infinite or invalid at some draws. {fault}".rstrip()]
    elif not reliable:
        advice = [f"The guide is about {divergence:.2g} nats or more from the posterior."]
        advice += suggestions(sampler.parts, survey)
    elif k > _MAX_PARETO_K:
        advice = ["k is high, but the weights hardly vary: only the far tails are off."]
    return Diagnosis(elbo, elbo_se, log_evidence, k, ess, num_samples, reliable, tuple(advice))


def _check_has_density(sampler: Sampler) -> None:
    modules = sampler.guide.modules() if isinstance(sampler.guide, nn.Module) else []
    drawn = [site["fn"] for site in sampler.first_trace.nodes.values() if is_latent(site)]
    if any(isinstance(m, AutoDelta) for m in modules) or all(isinstance(d, Delta) for d in drawn):
        raise ValueError(
            "guide gives a point estimate, which has no density to diagnose. "
            "Use a guide with spread, such as AutoGaussianCopula."
        )
