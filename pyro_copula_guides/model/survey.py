"""One checked run of a model, to learn what it contains."""

from collections.abc import Callable
from typing import Any

import pyro
import torch
from pyro import poutine
from pyro.infer.util import is_validation_enabled
from pyro.poutine.messenger import Messenger
from pyro.poutine.util import prune_subsample_sites, site_is_subsample
from pyro.util import check_site_shape
from torch import Tensor, nn

from .checks import FixedRows, is_latent
from .minibatches import Plate


class Survey:
    """What ``fit`` and ``diagnose`` need to know of a model. Refuses one that the guide misfits."""

    def __init__(self, run_model: Callable[[], Any], values: dict[str, Tensor]) -> None:
        trace, chosen_by_caller = _run(run_model, values)
        nodes = trace.nodes.values()
        sites = [s for s in nodes if s["type"] == "sample" and not site_is_subsample(s)]
        frames = [frame for site in sites for frame in site["cond_indep_stack"]]

        #: Latent sites that the guide leaves out and that are summed over.
        self.enumerated = _enumerated_sites({s["name"]: s for s in sites if is_latent(s)}, values)
        self.plate_nesting = max((-frame.dim for frame in frames if frame.vectorized), default=0)
        partial = {frame.name: frame for frame in frames if frame.size < (frame.full_size or 0)}
        #: Plates for which Pyro draws a minibatch, so that we may choose it instead.
        self.minibatched = {
            name: Plate(frame.full_size, frame.size, trace.nodes[name]["value"].device)
            for name, frame in partial.items()
            if frame.vectorized and name not in chosen_by_caller
        }
        #: Subsampled plates whose rows we cannot choose.
        self.partial_plates = sorted(partial.keys() - self.minibatched.keys())
        #: Those among them that show the same rows on every run.
        self.fixed_subsets = [
            name
            for name in self.partial_plates
            if name in chosen_by_caller
            and all(_same_rows(name, trace, _run(run_model, values)[0]) for _ in range(8))
        ]
        self.parameters = _parameters(run_model, trace)

        trace = prune_subsample_sites(trace)
        trace.compute_log_prob()
        #: The sample sites of one run.
        self.sites = sites = [trace.nodes[site["name"]] for site in sites]
        if is_validation_enabled():
            for site in sites:
                check_site_shape(site, self.plate_nesting)
        #: Sites whose log density is NaN or infinite at these values.
        self.broken = [
            site["name"]
            for site in sites
            if not (self.enumerated or site["log_prob_sum"].isfinite())
        ]
        #: Roughly how many numbers one run holds.
        self.size = sum(_size(site) for site in sites)


def _run(run_model: Callable[[], Any], values: dict[str, Tensor]) -> tuple[poutine.Trace, set[str]]:
    with poutine.block(), poutine.trace() as tracer, _Fill(values), FixedRows() as rows:
        run_model()
    return tracer.trace, rows.chosen_by_caller


def _same_rows(plate: str, *traces: poutine.Trace) -> bool:
    return torch.equal(*(torch.as_tensor(trace.nodes[plate]["value"]) for trace in traces))


class _Fill(Messenger):
    """Gives the latents their values, but leaves them marked as latent."""

    def __init__(self, values: dict[str, Tensor]) -> None:
        super().__init__()
        self.values = values

    def _pyro_sample(self, msg: dict[str, Any]) -> None:
        if is_latent(msg) and (value := self.values.get(msg["name"])) is not None:
            shape = msg["fn"].batch_shape + msg["fn"].event_shape
            if value.shape != shape:
                raise ValueError(
                    f"Site {msg['name']!r} has shape {tuple(shape)} in the model but "
                    f"{tuple(value.shape)} in the guide. Build a new guide for these arguments."
                )
            msg["value"] = value


def _enumerated_sites(latents: dict[str, Any], values: dict[str, Tensor]) -> list[str]:
    if extra := sorted(values.keys() - latents.keys()):
        raise ValueError(
            f"The guide draws {extra}, which are not latent sites of the model. "
            "Pass the model and the arguments that the guide was built for."
        )
    left_out = [name for name in latents if name not in values]
    for name in left_out:
        if latents[name]["infer"].get("enumerate") != "parallel":
            raise ValueError(
                f"The guide does not draw the model's latent site {name!r}. Pass its observations "
                "if it has any, add it to the guide, or, if it is discrete, give it "
                "infer={'enumerate': 'parallel'}."
            )
    return left_out


def _parameters(run_model: Any, trace: poutine.Trace) -> list[Tensor]:
    """The model's own trainable leaves, each once."""
    found = [s["value"].unconstrained() for s in trace.nodes.values() if s["type"] == "param"]
    # With module_local_params, a module's parameters do not show in the trace.
    module = poutine.unwrap(getattr(run_model, "func", None))
    module = getattr(module, "__self__", module)
    if isinstance(module, nn.Module) and pyro.settings.get("module_local_params"):
        found += module.parameters()
    return list({id(leaf): leaf for leaf in found if leaf.requires_grad}.values())


def _size(site: dict[str, Any]) -> int:
    held = [site["value"], *vars(site["fn"]).values()]
    return max(tensor.numel() for tensor in held if isinstance(tensor, Tensor))
