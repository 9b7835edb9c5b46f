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
from .calls import Call, Feed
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


def check_parameters(guide: Any) -> None:
    if not all(parameter.requires_grad for parameter in guide.parameters()):
        raise ValueError("guide has frozen parameters. Call guide.requires_grad_() to train it.")


def checked_objective(
    model: Any,
    guide: Any,
    args: Any,
    kwargs: Any,
    record: bool = True,
    *,
    allows_subsets: bool = False,
    holds_parameters: bool = False,
) -> Objective:
    """:param allows_subsets: Whether a call that shows only some of a plate's rows will do.

    :param holds_parameters: Whether the model's own stay as they are.
    """
    check_trainable(guide)
    parts = members(guide)
    with poutine.block(), torch.no_grad(), poutine.trace() as tracer:
        guide(*args, **kwargs)
    check_parameters(guide)
    ours = [part for part in parts if is_plain_copula(part)]
    start = drawn_values(tracer.trace) | {k: v for part in ours for k, v in part.centre().items()}
    # Left to itself, one of our guides follows the model, whatever minibatch it first saw.
    follows = len(ours) == len(parts) and guide.create_plates is None
    plates = {} if follows else _subsampled_plates(tracer.trace)
    options = {"record": record, "guide_plates": plates, "holds_parameters": holds_parameters}
    target = prepare(model, args, kwargs, guide, start, **options)
    target.check_usable(allows_subsets=allows_subsets)
    plates = {name: target.minibatched[name] for name in target.latent_plates}
    return Objective(target, makers_for(guide, Feed(model, Call(args, kwargs)), plates))


def makers_for(
    guide: Any, feed: Feed, plates: dict[str, Plate]
) -> list[Callable[[int], Trainable]]:
    """:param plates: Those that hold latents, of which a step shows only some rows."""

    def maker(part: Any) -> Callable[[int], Trainable]:
        if is_plain_copula(part):
            sizes = {name: plate.batch_size for name, plate in plates.items()}
            return partial(part.coordinates, batch_sizes=sizes)
        call = partial(_call_part, guide, part, feed)
        return partial(TracedTrainable, call, _parameters(part, call), plates)

    return [maker(part) for part in members(guide)]


def _subsampled_plates(trace: poutine.Trace) -> dict[str, Plate]:
    return {
        name: Plate(site["fn"].size, len(site["value"]), site["fn"].device)
        for name, site in trace.nodes.items()
        if site_is_subsample(site) and len(site["value"]) < site["fn"].size
    }


def _call_part(guide: Any, part: Any, feed: Feed) -> None:
    feed.call.of(guide._create_plates)()  # the part reads its plates from the list
    feed.call.of(part)()


def _parameters(part: Any, call: Callable[[], None]) -> Values:
    """The leaves of a module, and those that a plain function keeps in the param store."""
    with poutine.block(), poutine.trace(param_only=True) as tracer:
        call()
    found = dict(part.named_parameters()) | stored_parameters(tracer.trace)
    return dict({id(leaf): (name, leaf) for name, leaf in found.items()}.values())
