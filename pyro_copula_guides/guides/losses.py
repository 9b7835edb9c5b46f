"""Notice whether the loss that runs a guide is one for which the path gradient is right."""

import inspect

#: Pyro's estimators of the plain ELBO. Other losses may weigh their draws, and then the score
#: term's mean is not zero.
_ELBO_MODULES = {
    "pyro.infer.trace_elbo",
    "pyro.infer.trace_mean_field_elbo",
    "pyro.infer.traceenum_elbo",
    "pyro.infer.tracegraph_elbo",
}


def loss_needs_total_gradient() -> bool:
    """Pyro tells a guide nothing of the loss that runs it, so this looks at the callers."""
    frame = inspect.currentframe()
    while frame is not None:
        # A loss of the user's own may borrow _get_trace from one of Pyro's.
        if frame.f_globals.get("__name__") in _ELBO_MODULES and "loss" in frame.f_code.co_name:
            return False
        frame = frame.f_back
    return True
