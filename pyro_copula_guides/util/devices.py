"""Where the work runs: each device's precision and random stream, and other processes."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import Any

import torch
from torch import Tensor, distributed
from torch.nn.parallel import DistributedDataParallel
from torch.utils._pytree import tree_flatten, tree_unflatten
from torch.utils.data import DistributedSampler


def working_dtype(device: torch.device) -> torch.dtype:
    """Give the dtype for the few sums and matrices that float32 would spoil. MPS has no float64."""
    if device.type not in ("cpu", "cuda"):
        try:
            torch.empty(0, dtype=torch.float64, device=device)
        except (TypeError, RuntimeError):
            return torch.float32
    return torch.float64


def precise(x: Tensor) -> Tensor:
    return x.to(working_dtype(x.device))


def precise_sum(x: Tensor, dim: int | None = None) -> Tensor:
    return x.sum(dim, dtype=working_dtype(x.device))


@cache
def _accelerator_kinds() -> list[str]:
    """The one that torch was built for, if there is one."""
    try:
        device = torch.accelerator.current_accelerator()
    except RuntimeError:  # torch 2.6's way of saying None
        return []
    return [] if device is None else [device.type]


@cache
def _autocast_kinds() -> list[str]:
    return [
        kind for kind in ["cpu", *_accelerator_kinds()] if torch.amp.is_autocast_available(kind)
    ]


@contextmanager
def without_autocast() -> Iterator[None]:
    """Switch autocast off, as half precision would spoil a density."""
    if kinds := list(filter(torch.is_autocast_enabled, _autocast_kinds())):
        with ExitStack() as stack:
            for kind in kinds:
                stack.enter_context(torch.autocast(kind, enabled=False))
            yield
    else:
        yield


def _accelerators_in_use() -> list[Any]:
    """List their modules, such as ``torch.cuda``. Asking an idle one would start it."""
    modules = [getattr(torch, kind) for kind in _accelerator_kinds()]
    return [each for each in modules if getattr(each, "is_initialized", each.is_available)()]


class RandomState:
    """The present state of the CPU's stream, and of each device's."""

    def __init__(self) -> None:
        self.of_cpu = torch.get_rng_state()
        self.of_devices = [
            (module, index, module.get_rng_state(index))
            for module in _accelerators_in_use()
            for index in range(module.device_count())
        ]

    def has_moved(self) -> bool:
        return not torch.equal(self.of_cpu, torch.get_rng_state()) or any(
            not torch.equal(state, module.get_rng_state(index))
            for module, index, state in self.of_devices
        )

    def restore(self) -> None:
        torch.set_rng_state(self.of_cpu)
        for module, index, state in self.of_devices:
            module.set_rng_state(state, index)


@contextmanager
def own_random_state() -> Iterator[None]:
    """Leave the caller's streams of random numbers as they were."""
    state = RandomState()
    try:
        yield
    finally:
        state.restore()


@contextmanager
def seeded(seed: int) -> Iterator[None]:
    """Use a fixed stream of random numbers, and leave the caller's as they were."""
    with own_random_state():
        torch.default_generator.manual_seed(seed)
        for module in _accelerators_in_use():
            getattr(module, "manual_seed_all", module.manual_seed)(seed)
        yield


class OtherProcessError(RuntimeError):
    """Raised if another process has failed, and has its own error to show."""


class OneProcess:
    """Serves as the group of processes where there is only one."""

    rank, count = 0, 1

    def mean(self, values: Tensor) -> Tensor:
        return values

    def from_first(self, value: Any) -> Any:
        return value

    def gather(self, value: Any) -> list[Any]:
        return [value]

    def mean_of(self, nested: Any) -> Any:
        return nested

    @contextmanager
    def together(self) -> Iterator[None]:
        """Make all processes raise if one raises in this block."""
        yield


class ManyProcesses(OneProcess):
    """Exchanges values between the processes of a group.

    Each exchange begins with a roll call, at which a process that has failed can say so.
    """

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

    def mean_of(self, nested: Any) -> Any:
        """Average a nest of tensors in one exchange."""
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


def enclosing_parallel() -> DistributedDataParallel | None:
    """The one whose forward pass is running, if it has other processes to share with."""
    return DistributedDataParallel._get_active_ddp_module() if has_other_processes() else None


def fresh_seed() -> int:
    return int(torch.randint(2**31, (), device="cpu"))
