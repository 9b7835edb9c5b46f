"""What a result needs besides the draws of its latents."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

from torch import Tensor
from torch.utils._pytree import tree_map_only

from ..density.survey import InspectedModel
from ..density.vectorized import count_draws
from ..devices import seeded
from ..model.sites import Values, plate_axes
from .predict import simulate

#: The most numbers to keep of deterministic sites, which are 128 MB in float32.
_MAX_DERIVED = 2**25


def describe(
    samples: Values, inspected: InspectedModel, run_model: Callable[[], Any]
) -> dict[str, Any]:
    """The fields ``deterministic`` and ``plates``."""
    sites, found = {site["name"]: site for site in inspected.sites}, {}
    room = _MAX_DERIVED // count_draws(samples) // max(1, len(inspected.derived))
    wanted = [
        name
        for name in inspected.derived
        if name not in samples
        and sites[name]["value"].numel() <= room
        and f"{name}_observed" not in sites  # with an obs_mask, it is the data
    ]
    if wanted and not inspected.minibatched:
        with suppress(Exception), seeded(0):  # the draws must not be lost for a table's sake
            found = simulate(run_model, samples, samples, wanted)
    plates = {name: plate_axes(sites[name]) for name in samples | found if name in sites}
    return {"deterministic": found, "plates": plates}


def kept_arguments(args: Any, kwargs: Any) -> Any:
    """Copies, which later edits do not reach and which hold no more than a slice's own rows."""
    if not _is_plain((args, kwargs)):
        return None
    return tree_map_only(Tensor, lambda x: x.detach().clone(), (args, kwargs))


def _is_plain(value: Any) -> bool:
    """Whether ``torch.load`` opens it with ``weights_only=True``."""
    if type(value) in (list, tuple):
        return all(map(_is_plain, value))
    if type(value) is dict:
        return _is_plain(list(value.items()))
    if type(value) is Tensor:
        return value.grad_fn is None
    return type(value) in (bool, int, float, str, type(None))
