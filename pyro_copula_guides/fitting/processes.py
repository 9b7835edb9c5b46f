"""What the processes that share a loader's data say to each other."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, distributed
from torch.utils._pytree import tree_flatten, tree_unflatten
from torch.utils.data import DistributedSampler

from ..recording.recorded import Nested


class OtherProcessError(RuntimeError):
    """Another process failed, and has its own error to show."""


class OneProcess:
    rank, count = 0, 1

    def mean(self, values: Tensor) -> Tensor:
        return values

    def from_first(self, value: Any) -> Any:
        return value

    def gather(self, value: Any) -> list[Any]:
        return [value]

    def mean_of(self, nested: Nested) -> Nested:
        return nested

    @contextmanager
    def together(self) -> Iterator[None]:
        """If one process raises in this block, they all do."""
        yield


class ManyProcesses(OneProcess):
    """Each exchange begins with a roll call, at which a process that has failed can say so."""

    def __init__(self, group: Any = None) -> None:
        self.group = group
        self.rank, self.count = distributed.get_rank(group), distributed.get_world_size(group)
        #: NCCL reduces tensors on the GPU alone.
        self._device = "cuda" if distributed.get_backend(group) == "nccl" else "cpu"

    def mean(self, values: Tensor) -> Tensor:
        self._roll_call()
        total = values.to(self._device, copy=True)
        distributed.all_reduce(total, group=self.group)
        return total.to(values.device) / self.count

    def from_first(self, value: Any) -> Any:
        self._roll_call()
        message = [value]
        distributed.broadcast_object_list(message, group=self.group, group_src=0)
        return message[0]

    def gather(self, value: Any) -> list[Any]:
        self._roll_call()
        values = [None] * self.count
        distributed.all_gather_object(values, value, self.group)
        return values

    def mean_of(self, nested: Nested) -> Nested:
        """In one exchange."""
        tensors, outline = tree_flatten(nested)
        if not tensors:
            return nested
        whole = self.mean(torch.cat([tensor.flatten() for tensor in tensors]))
        pieces = zip(whole.split([tensor.numel() for tensor in tensors]), tensors, strict=True)
        return tree_unflatten([piece.view_as(x).to(x.dtype) for piece, x in pieces], outline)

    @contextmanager
    def together(self) -> Iterator[None]:
        try:
            yield
        except OtherProcessError:
            raise
        except Exception:
            self._any_failed(has_failed=True)
            raise
        self._roll_call()

    def _roll_call(self) -> None:
        if self._any_failed(has_failed=False):
            raise OtherProcessError("Another process failed. See its error for the cause.")

    def _any_failed(self, *, has_failed: bool) -> bool:
        failures = torch.tensor(int(has_failed), device=self._device)
        distributed.all_reduce(failures, group=self.group)
        return bool(failures)


def processes_of(sampler: DistributedSampler | None) -> OneProcess:
    is_shared = sampler is not None and sampler.num_replicas > 1 and distributed.is_initialized()
    return ManyProcesses() if is_shared else OneProcess()


def has_other_processes() -> bool:
    is_running = distributed.is_available() and distributed.is_initialized()
    return is_running and distributed.get_world_size() > 1
