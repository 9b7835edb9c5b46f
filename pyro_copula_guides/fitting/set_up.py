"""From a user's model and guide to a checked objective."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from pyro import poutine
from pyro.infer.autoguide import AutoGuideList
from pyro.poutine.util import site_is_subsample

from ..density.survey import stored_parameters
from ..model.minibatches import Plate
from ..model.sites import Values
from .guide import VectorGuide
from .objective import Objective
from .parts import drawn_values, is_plain_copula, members, prepare
from .traced import TracedTrainable
from .trainable import Trainable


def check_trainable(guide: Any) -> None:
    for part in members(guide):
        in_list = part is not guide and not isinstance(part, VectorGuide | AutoGuideList)
        if not (in_list or is_plain_copula(part)):
            raise TypeError(
                "guide must be a copula guide that does not override how it draws, or an "
                f"AutoGuideList, but got {type(part).__name__}. Train other guides with SVI."
            )


def checked_objective(
    model: Any, guide: Any, args: Any, kwargs: Any, record: bool = True, is_warm_start: bool = False
) -> Objective:
    """:param is_warm_start: It holds the model's parameters, and may see only part of the data."""
    check_trainable(guide)
    parts = members(guide)
    with poutine.block(), torch.no_grad(), poutine.trace() as tracer:
        guide(*args, **kwargs)
    if not all(parameter.requires_grad for parameter in guide.parameters()):
        raise ValueError("guide has frozen parameters. Call guide.requires_grad_() to train it.")
    ours = [part for part in parts if is_plain_copula(part)]
    start = drawn_values(tracer.trace) | {k: v for part in ours for k, v in part.centre().items()}
    # Left to itself, one of our guides follows the model, whatever minibatch it first saw.
    follows = len(ours) == len(parts) and guide.create_plates is None
    plates = {} if follows else _subsampled_plates(tracer.trace)
    target = prepare(model, args, kwargs, guide, start, record=record, guide_plates=plates)
    survey = target.survey
    if is_warm_start:
        survey.parameters = {}
    else:
        survey.check_usable()
    plates = {name: survey.minibatched[name] for name in survey.latent_plates}

    def maker(part: Any) -> Callable[[int], Trainable]:
        if part in ours:
            sizes = {name: plate.batch_size for name, plate in plates.items()}
            return partial(part.coordinates, batch_sizes=sizes)
        call = partial(_call_part, guide, part, args, kwargs)
        return partial(TracedTrainable, call, _parameters(part, call), plates)

    return Objective(target, [maker(part) for part in parts])


def _subsampled_plates(trace: poutine.Trace) -> dict[str, Plate]:
    return {
        name: Plate(site["fn"].size, len(site["value"]), site["fn"].device)
        for name, site in trace.nodes.items()
        if site_is_subsample(site) and len(site["value"]) < site["fn"].size
    }


def _call_part(guide: Any, part: Any, args: Any, kwargs: Any) -> None:
    guide._create_plates(*args, **kwargs)  # the part reads its plates from the list
    part(*args, **kwargs)


def _parameters(part: Any, call: Callable[[], None]) -> Values:
    """The leaves of a module, and those that a plain function keeps in the param store."""
    with poutine.block(), poutine.trace(param_only=True) as tracer:
        call()
    found = dict(part.named_parameters()) | stored_parameters(tracer.trace)
    return dict({id(leaf): (name, leaf) for name, leaf in found.items()}.values())
