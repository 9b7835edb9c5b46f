"""An ``AutoContinuous`` that can be saved, loaded, copied and cast at any time."""

import copy
import pickle
from collections.abc import Callable
from typing import Any, ClassVar

import pyro
import torch
from pyro.infer.autoguide import AutoContinuous
from torch import Tensor, nn

from ..model.layout import Layout
from . import saving
from .saving import Signature


def _can_pickle(value: Any) -> bool:
    try:
        pickle.dumps(value)
    except (pickle.PicklingError, AttributeError, TypeError):
        return False
    return True


class _LostPlates:
    def __call__(self, *args: Any, **kwargs: Any) -> None:
        raise RuntimeError(
            "This guide's create_plates was a lambda or a local function, which a pickle cannot "
            "hold. Set guide.create_plates again before you call the guide."
        )


class StatefulGuide(AutoContinuous):
    """Owns plain ``nn.Parameter``s and keeps Pyro's param store in step with them."""

    #: The family's name in saved states.
    base_name: ClassVar[str]

    def __init__(self, model: Callable[..., Any], init_loc_fn: Callable[..., Any]) -> None:
        super().__init__(model, init_loc_fn)
        self._model = (model,)  # unwrapped: set-up applies init_loc_fn itself
        self.init_loc_fn = init_loc_fn
        self._signature: Signature | None = None
        self._requested_dtype: torch.dtype | None = None

    def _signature_for(self, saved: Signature) -> Signature:
        """What this guide's tensors would mean for the model that ``saved`` describes."""
        raise NotImplementedError

    def _saved_signature(self) -> Signature | None:
        """That of a loaded state, or of what the param store holds under this guide's name."""
        if self._signature is not None or pyro.settings.get("module_local_params"):
            return self._signature
        return saving.stored_signature(f"{self._pyro_name}.loc")

    def _create_parameters(self, initial: dict[str, Tensor], signature: Signature) -> None:
        """Start from a loaded state if there is one, else from the param store or ``initial``."""
        if self._signature is not None:
            saving.check_state(self._signature, signature)
            for name, parameter in self._parameters.items():
                parameter.data = parameter.data.to(initial[name])
            return
        parameters = {name: nn.Parameter(tensor.detach()) for name, tensor in initial.items()}
        signature = signature | {"format": saving.FORMAT, "parameters": list(parameters)}
        saving.read_store(self._by_store_name(parameters), signature, fresh=True)
        self._parameters.update(parameters)
        self._signature = signature

    def _sync_store(self, *, read: bool = True, write: bool = False) -> None:
        if self._signature is None:
            return
        named = self._by_store_name(self._parameters)
        if read:
            saving.read_store(named, self._signature, fresh=False)
        if write:
            saving.write_store(named, self._signature)

    def _by_store_name(self, parameters: dict[str, nn.Parameter]) -> dict[str, nn.Parameter]:
        if pyro.settings.get("module_local_params"):
            return {}
        return {f"{self._pyro_name}.{name}": parameter for name, parameter in parameters.items()}

    def _save_to_state_dict(self, destination: dict[str, Any], prefix: str, *args: Any) -> None:
        self._sync_store()
        super()._save_to_state_dict(destination, prefix, *args)

    def get_extra_state(self) -> Tensor:
        return saving.encode(self._signature)

    def set_extra_state(self, state: Tensor) -> None:
        """Nothing is left to do: the signature was checked before any tensor was read."""

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *args: Any) -> None:
        encoded = state.get(prefix + "_extra_state")
        saved = None if encoded is None else saving.decode(encoded)
        if saved is not None:
            is_ours = saved["format"] == saving.FORMAT and saved["base"] == self.base_name
            wanted = self._signature_for(saved) if is_ours else {"base": self.base_name}
            saving.check_state(saved, self._signature or wanted)
            if self._signature is None:
                self._parameters.update(
                    {n: nn.Parameter(state[prefix + n].clone()) for n in saved["parameters"]}
                )
                self._signature = saved
        super()._load_from_state_dict(state, prefix, *args)
        self._sync_store(read=False, write=True)

    def _apply(self, fn: Callable[[Tensor], Tensor], *args: Any, **kwargs: Any) -> Any:
        # Remember a cast such as double() for the parameters that do not exist yet.
        dtype = fn(torch.empty(0, dtype=torch.float16, device="cpu")).dtype
        if dtype != torch.float16:
            self._requested_dtype = dtype
        return super()._apply(fn, *args, **kwargs)

    def __getstate__(self) -> dict[str, Any]:
        # AutoGuide's version clears the model on the original, not on the copy.
        self._sync_store()
        for parameter in self._parameters.values():
            vars(parameter).pop("unconstrained", None)  # a weak reference set by pyro.param
        state = vars(self) | {"master": None}
        if self.prototype_trace is not None:
            # Models are often closures, and a guide that is set up no longer needs its own.
            state |= {"_model": (None,), "init_loc_fn": None, "_layout": None}
            if not _can_pickle(self.create_plates):
                state["create_plates"] = _LostPlates()
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if self.prototype_trace is not None:
            self._layout = self._restore_layout()

    def _restore_layout(self) -> Layout:
        return Layout(self.prototype_trace)

    def __deepcopy__(self, memo: dict[int, Any]) -> "StatefulGuide":
        twin = memo[id(self)] = type(self).__new__(type(self))
        shared = {key: vars(self)[key] for key in ("_model", "init_loc_fn", "create_plates")}
        own = {key: value for key, value in self.__getstate__().items() if key not in shared}
        twin.__setstate__(copy.deepcopy(own, memo) | shared)
        return twin
