"""Let a recording's temporaries share memory, so that a replay stays in the processor's cache."""

from collections import defaultdict

import torch

from .tape import Call, memory, tensors_in


def share_memory(calls: list[Call], kept: set[int]) -> None:
    """Point each temporary at the storage that was freed last, unless its address is ``kept``."""
    uses = [
        list(tensors_in([call.args, list(call.kwargs.values()), call.results])) for call in calls
    ]
    last_use = {address: i for i, tensors in enumerate(uses) for address in memory(tensors)}
    # Addresses are names only while their storages live.
    originals = [[tensor.untyped_storage() for tensor in tensors] for tensors in uses]
    free: dict[tuple[int, torch.device], list[torch.UntypedStorage]] = defaultdict(list)
    homes: dict[int, torch.UntypedStorage] = {}
    for i, (call, tensors, storages) in enumerate(zip(calls, uses, originals, strict=True)):
        for storage in (result.untyped_storage() for result in call.results if result.numel()):
            if storage.data_ptr() not in kept:
                pool = free[storage.nbytes(), storage.device]
                homes[storage.data_ptr()] = pool.pop() if pool else storage
        for tensor, storage in zip(tensors, storages, strict=True):
            if (home := homes.get(storage.data_ptr())) is not None:
                tensor.set_(home, tensor.storage_offset(), tensor.shape, tensor.stride())
        for address in {storage.data_ptr() for storage in storages} & homes.keys():
            if last_use[address] == i:
                home = homes.pop(address)
                free[home.nbytes(), home.device].append(home)
