"""Which of Pyro's losses is running a guide. Its messages do not say, so the call stack must."""

from collections.abc import Callable
from typing import Any, NamedTuple

from pyro import infer

from ..model.sites import running_frames

#: Pyro's estimators of the plain ELBO. Any other loss, a subclass included, may weigh its draws,
#: and then the score term's mean is not zero.
_PLAIN_ELBOS = {
    getattr(infer, prefix + name)
    for name in ("Trace_ELBO", "TraceEnum_ELBO", "TraceGraph_ELBO", "TraceMeanField_ELBO")
    for prefix in ("", "Jit")
}
_PLAIN_MODULES = {elbo.__module__ for elbo in _PLAIN_ELBOS}
_ELBO_MODULES = {x.__module__ for x in vars(infer).values() if hasattr(x, "_get_traces")}


def loss_is_plain_elbo() -> bool:
    # A loss of the user's own may borrow _get_trace from one of Pyro's.
    losses = (names.get("self") for name, names in running_frames(_PLAIN_MODULES) if "loss" in name)
    return type(next(losses, None)) in _PLAIN_ELBOS


class LossCall(NamedTuple):
    """The arguments of a loss."""

    model: Callable[..., Any]
    guide: Callable[..., Any]
    args: tuple[Any, ...]
    kwargs: dict[str, Any]


def running_loss() -> LossCall | None:
    """The outermost call, as the inner ones may have wrapped the model."""
    calls = [
        LossCall(*(names[field] for field in LossCall._fields))
        for name, names in running_frames(_ELBO_MODULES)
        if "loss" in name and names.keys() >= set(LossCall._fields)
    ]
    return calls[-1] if calls else None
