"""What differs between devices: the precision that they have, and their random streams."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import Any

import torch
from torch import Tensor


def working_dtype(device: torch.device) -> torch.dtype:
    """For the few sums and small matrices that float32 would spoil. Apple's MPS has no more."""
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


@contextmanager
def without_autocast() -> Iterator[None]:
    """Our own arithmetic keeps its dtype, as half precision would spoil a density."""
    with ExitStack() as stack:
        for kind in ["cpu", *_accelerator_kinds()]:
            if torch.amp.is_autocast_available(kind) and torch.is_autocast_enabled(kind):
                stack.enter_context(torch.autocast(kind, enabled=False))
        yield


def _accelerators_in_use() -> list[Any]:
    """Their modules, such as ``torch.cuda``. Asking an idle one for its state would start it."""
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
