"""Read a loader again and again, and estimate the ELBO on its batches."""

import math
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import nullcontext
from itertools import islice
from typing import Any

import torch
from pyro import poutine
from pyro.infer import Trace_ELBO, TraceEnum_ELBO
from pyro.poutine.messenger import Messenger
from pyro.poutine.util import site_is_subsample
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils.data import DistributedSampler

from ..model.sites import Site, is_latent, is_subsampled
from ..numerics import seeded
from .processes import processes_of
from .settings import LOADER

#: The model's positional arguments.
Item = tuple[Any, ...]


def fresh_seed() -> int:
    return int(torch.randint(2**31, (), device="cpu"))


class Loader:
    """A checked iterable of batches."""

    def __init__(self, batches: Iterable[Any], args: Item) -> None:
        if args:
            raise TypeError(
                "With batches, each item holds all of the model's positional arguments. Pass any "
                "others by keyword."
            )
        if isinstance(batches, Iterator | Tensor) or not isinstance(batches, Iterable):
            raise TypeError(
                "batches must be an iterable that can be read again, such as a DataLoader or a "
                f"list, but got {type(batches).__name__}. A generator runs dry after one pass."
            )
        self._batches = batches
        sampler = getattr(batches, "sampler", None)
        samplers = [sampler, getattr(sampler, "sampler", None)]
        samplers.append(getattr(getattr(batches, "batch_sampler", None), "sampler", None))
        self._sampler = next((s for s in samplers if isinstance(s, DistributedSampler)), None)
        self.processes = processes_of(self._sampler)

    def __iter__(self) -> Iterator[Item]:
        if self._sampler is not None:
            self._sampler.set_epoch(self.processes.from_first(fresh_seed()))
        is_empty = True
        for item in self._batches:
            is_empty = False
            yield tuple(item) if isinstance(item, tuple | list) else (item,)
        if is_empty:
            raise ValueError(
                "batches is empty, or ran dry after one pass. Use an iterable that can be read "
                "again, such as a DataLoader or a list."
            )

    def take(self, count: int) -> Iterator[Item]:
        """Starts at the beginning of a pass, and goes round if need be."""
        return islice((item for _ in range(count) for item in self), count)


class _Mirror(TorchFunctionMode):
    """Negates standard normal draws, which leaves their distribution as it is."""

    def __torch_function__(self, fn: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        value = fn(*args, **kwargs or {})
        is_standard = fn is torch.randn or (fn is Tensor.normal_ and len(args) == 1 and not kwargs)
        return value.neg_() if is_standard and not value.requires_grad else value


class BatchShare(Messenger):
    """Notes what share of the data a batch is, going by how much the model scales it up."""

    def __enter__(self) -> "BatchShare":
        self.share, self.has_discrete, self.has_local_latents = math.inf, False, False
        return super().__enter__()

    def _pyro_post_sample(self, msg: Site) -> None:
        if msg["is_observed"] and not site_is_subsample(msg):
            scale = torch.as_tensor(msg["scale"], dtype=torch.float64).max()
            self.share = min(self.share, 1 / float(scale))
        if is_latent(msg):
            self.has_discrete |= bool(msg["infer"].get("enumerate"))
            self.has_local_latents |= any(map(is_subsampled, msg["cond_indep_stack"]))


class BatchElbo:
    """The ELBO on one batch, from a mirrored pair of draws.

    Mirroring cancels the batch's noise in the gradient of the guide's scales.
    """

    def __init__(self, model: Any, guide: Any, loader: Loader, kwargs: dict[str, Any]) -> None:
        self.guide, self.loader, self.kwargs = guide, loader, kwargs
        self._watch = BatchShare()
        self.model = self._watch(model)
        shares = [self.share_of(item) for item in loader]
        totals = torch.tensor([len(shares), sum(shares)], dtype=torch.float64, device="cpu")
        count, share = loader.processes.mean(totals).tolist()
        #: The batches in one process's pass, and how many times all passes count the data.
        self.batches_per_pass, self.coverage = math.ceil(count), share * loader.processes.count
        self._mean_share = share / count
        self.has_local_latents = self._watch.has_local_latents
        self._loss = (TraceEnum_ELBO if self._watch.has_discrete else Trace_ELBO)()
        if abs(math.log(self.coverage)) > math.log(LOADER.max_miscount):
            warnings.warn(
                f"The model counts one pass over batches as {1 / self.coverage:.3g} times the "
                "data, so it does not scale its batches to the whole, and the posterior will be "
                "wrong. Use pyro.plate(name, number_of_all_rows, subsample=batch).",
                stacklevel=6,
            )

    @torch.no_grad()
    def share_of(self, item: Item) -> float:
        with poutine.block():
            trace = poutine.trace(self.guide).get_trace(*item, **self.kwargs)
            poutine.replay(self.model, trace)(*item, **self.kwargs)
        if math.isinf(self._watch.share):
            raise ValueError("The model observes nothing in an item of batches. Pass it the data.")
        return self._watch.share

    def __call__(self, item: Item, seed: int) -> tuple[Tensor, float]:
        """The estimate and its weight, which is below 1 for a short batch."""
        losses = []
        for mode in (nullcontext, _Mirror):
            guide = self._guide_in(mode)
            with seeded(seed):
                loss = self._loss.differentiable_loss(self.model, guide, *item, **self.kwargs)
            losses.append(loss)
        return -(losses[0] + losses[1]) / 2, self._watch.share / self._mean_share

    def _guide_in(self, mode: Callable[[], Any]) -> Callable[..., Any]:
        def guide(*args: Any, **kwargs: Any) -> Any:
            with mode():
                return self.guide(*args, **kwargs)

        return guide

    @torch.no_grad()
    def over_passes(self, min_batches: int, seed: int) -> Tensor:
        """Weighted estimates, whose mean is free of the noise of batches. A seed fixes them."""
        with seeded(seed):
            items = self.loader.take(self.whole_passes(min_batches))
            found = [self(item, seed + index) for index, item in enumerate(items)]
        estimates = [float(elbo) * weight for elbo, weight in found]
        return self.loader.processes.mean(torch.tensor(estimates, dtype=torch.float64))

    def whole_passes(self, min_batches: int) -> int:
        return self.batches_per_pass * math.ceil(min_batches / self.batches_per_pass)
