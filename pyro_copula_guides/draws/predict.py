"""Run a model at some draws on new arguments, to predict its data."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import pyro
import torch
from torch import Tensor

from ..core.model.minibatches import AllRows
from ..core.model.sites import Values
from ..util.arguments import with_seed
from .choice import Choice, choose_latents
from .simulate import simulate

#: A trace has a node of its own under Pyro's name for the model's return value.
_RETURN, _RETURN_SITE = "_RETURN", "_return_value"


@torch.no_grad()
def predict(
    run_model: Callable[[], Any],
    samples: Values,
    choice: Choice,
    idle: list[str],
    return_sites: Sequence[str],
) -> Values:
    """Simulate the model's sites at each draw.

    :param idle: Latents on which nothing depends, which are always drawn anew.
    """
    names = [return_sites] if isinstance(return_sites, str) else list(return_sites)
    if _RETURN in names:
        run_model = partial(_with_return_site, AllRows()(run_model))
    wanted = [_RETURN_SITE if name == _RETURN else name for name in names]
    with with_seed(choice.seed):
        samples, kept, extended = choose_latents(run_model, samples, choice, idle)
        found = simulate(run_model, samples, kept, wanted or None)
    if not names:
        return extended | found
    found = kept | found
    if unknown := [name for name in wanted if name not in found]:
        raise ValueError(f"return_sites has {unknown}, which the model does not draw.")
    return {name: found[key] for name, key in zip(names, wanted, strict=True)}


def _with_return_site(run_model: Callable[[], Any]) -> None:
    if not isinstance(value := run_model(), Tensor):
        raise TypeError(
            f"return_sites has {_RETURN!r}, but the model returns {type(value).__name__} and not "
            "a tensor. Name its parts with pyro.deterministic."
        )
    pyro.deterministic(_RETURN_SITE, value)
