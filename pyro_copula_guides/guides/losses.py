"""Notice the losses of Pyro's for which the path gradient is wrong."""

import inspect

#: They weigh their draws, so the score term's mean is not zero.
_WEIGHTED = {"pyro.infer.renyi_elbo", "pyro.infer.rws", "pyro.infer.tracetmc_elbo"}


def loss_needs_total_gradient() -> bool:
    """Pyro tells a guide nothing of the loss that runs it, so this looks at the callers."""
    frame = inspect.currentframe()
    while frame is not None:
        if frame.f_globals.get("__name__") in _WEIGHTED:
            return True
        frame = frame.f_back
    return False
