"""Turn recorded calls into functions that do them again, in as little memory as may be."""

import warnings
from collections import defaultdict
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import torch
from torch import Tensor

from .kernels import QUICKER
from .tape import Operation, memory, tensors_in

_ARITHMETIC = {"add", "sub", "mul", "div", "rsub"}
_COPIES = {"clone", "_to_copy"}


def replay_of(call: Operation) -> Callable[[], Any]:
    """Torch's Python functions are several times quicker to call than its operators."""
    if not hasattr(call.op, "overloadpacket"):
        return partial(_call_function, call)
    name, args = call.op.overloadpacket.__name__, call.args
    if (
        name.rstrip("_") in _ARITHMETIC
        and isinstance(args[0], Tensor)
        and args[0].is_floating_point()
    ):
        # Or torch would make a tensor of the number at each call.
        is_number = isinstance(args[1], float | int) and all(
            result.dtype == args[0].dtype for result in call.results
        )
        args = (args[0], args[0].new_tensor(args[1]), *args[2:]) if is_number else args
    if not call.results:
        is_method = name.rstrip("_") in _ARITHMETIC | {"copy", "addcmul", "lerp", "clamp"}
        is_method = is_method and name.endswith("_")  # and not a function with out=
        return partial(getattr(Tensor, name) if is_method else call.op, *args, **call.kwargs)
    # On a GPU they gain nothing, and an index that has turned negative would end the process.
    if name in QUICKER and call.results[0].is_cpu and (quicker := QUICKER[name](call)):
        return quicker
    if name in _COPIES:
        return partial(call.results[0].copy_, args[0])
    if name == "rsub" and isinstance(args[1], Tensor):
        name, args = "sub", (args[1], args[0], *args[2:])
    if len(call.results) == 1 and hasattr(torch, name):
        direct = partial(getattr(torch, name), *args, **call.kwargs)
        if _writes_alike(direct, call.results[0]):
            return partial(direct, out=call.results[0])

    def copy_results() -> None:
        output = call.op(*args, **call.kwargs)
        tensors = [output] if isinstance(output, Tensor) else [t for t in output if t is not None]
        for result, tensor in zip(call.results, tensors, strict=True):
            result.copy_(tensor)

    return copy_results


def _call_function(call: Operation) -> None:
    with torch.inference_mode(False), torch.no_grad():  # the function may use autograd
        outputs = call.op(*call.args)
    for result, output in zip(call.results, outputs, strict=True):
        result.copy_(output)


def _writes_alike(direct: Callable[..., Any], result: Tensor) -> bool:
    trial = torch.empty_like(result)
    with suppress(TypeError, RuntimeError, IndexError), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        direct(out=trial)
        return trial.shape == result.shape and trial.stride() == result.stride()
    return False


def share_memory(calls: list[Operation], kept: set[int]) -> None:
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
