"""A model's log density as Pyro's packed factors, whose dimensions have one-letter names."""

from typing import Any, NamedTuple

from pyro import poutine
from pyro.ops import packed
from torch import Tensor

from ..density.enumeration import enumerated_trace
from ..density.survey import Survey
from ..model.minibatches import Rows
from ..model.sites import Values


class Factor(NamedTuple):
    """One site's log density, masked but not scaled, at every value of the discrete latents."""

    log_prob: Tensor
    #: The names of its dimensions, and of those that stand for plates.
    dims: str
    plates: frozenset[str]
    #: For a discrete latent, the name of its own dimension.
    own: str | None


def packed_trace(survey: Survey, values: Values, rows: Rows) -> poutine.Trace:
    trace = enumerated_trace(survey.conditioned(values, rows), survey.plate_nesting)
    trace.compute_log_prob()
    trace.pack_tensors()
    return trace


def factors_of(trace: poutine.Trace) -> dict[str, Factor]:
    """Those of the sites that depend on a discrete latent."""
    factors = {}
    for name, site in trace.nodes.items():
        if site["type"] != "sample":
            continue
        frames = [f for f in site["cond_indep_stack"] if f.vectorized and f.size > 1]
        plates = frozenset(trace.plate_to_symbol[frame.name] for frame in frames)
        log_prob = packed.scale_and_mask(
            site["packed"]["unscaled_log_prob"], mask=site["packed"]["mask"]
        )
        if set(log_prob._pyro_dims) - plates:
            own = site["infer"].get("_enumerate_symbol")
            factors[name] = Factor(log_prob, log_prob._pyro_dims, plates, own)
    return factors


def named(tensor: Tensor, dims: str) -> Tensor:
    """An alias with the names that ``pyro.ops`` reads."""
    tensor = tensor.view_as(tensor)
    tensor._pyro_dims = dims  # type: ignore[attr-defined]
    return tensor


def in_plates(tensor: Tensor, dims: str, trace: poutine.Trace, shape: Any) -> Tensor:
    """From the names of plates to their places in a site's batch shape."""
    spread = packed.unpack(named(tensor, dims), trace.symbol_to_dim)
    return spread.expand(shape)
