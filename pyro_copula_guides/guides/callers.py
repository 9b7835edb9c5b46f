"""Pyro tells a guide nothing of what runs it, so this looks at its callers."""

import inspect
from collections.abc import Iterator
from types import FrameType
from typing import Any

from pyro import infer

#: Pyro's estimators of the plain ELBO. Any other loss, a subclass included, may weigh its draws,
#: and then the score term's mean is not zero.
_PLAIN_ELBOS = {
    getattr(infer, prefix + name)
    for name in ("Trace_ELBO", "TraceEnum_ELBO", "TraceGraph_ELBO", "TraceMeanField_ELBO")
    for prefix in ("", "Jit")
}
_ELBO_MODULES = {elbo.__module__ for elbo in _PLAIN_ELBOS}


def _callers() -> Iterator[FrameType]:
    frame = inspect.currentframe()
    while frame is not None:
        yield frame
        frame = frame.f_back


def loss_is_plain_elbo() -> bool:
    for frame in _callers():
        # A loss of the user's own may borrow _get_trace from one of Pyro's.
        if frame.f_globals.get("__name__") in _ELBO_MODULES and "loss" in frame.f_code.co_name:
            return type(frame.f_locals.get("self")) in _PLAIN_ELBOS
    return False


def enclosing(kind: type) -> Any:
    """The nearest caller of this class, such as ``DistributedDataParallel``, or None."""
    for frame in _callers():
        is_its_module = frame.f_globals.get("__name__") == kind.__module__
        if is_its_module and isinstance(caller := frame.f_locals.get("self"), kind):
            return caller
    return None


def predicted_model() -> Any:
    """That of the ``Predictive`` that runs the guide, which may have lost its own in a pickle."""
    return getattr(enclosing(infer.Predictive), "model", None)
