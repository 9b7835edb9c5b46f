"""An ``AutoContinuous`` that can be saved, loaded, copied and cast at any time."""

import copy
import uuid
from collections.abc import Callable
from typing import Any, ClassVar

import pyro
import torch
from pyro import poutine
from torch import Tensor, nn

from ..context import pickled_if_possible, unpickled_if_possible
from ..fitting.guide import VectorGuide
from ..model.layout import Layout
from ..model.ranges import describe_ranges, move_ranges, restore_ranges
from . import legacy, saving
from .saving import Signature


class _LostPlates:
    def __call__(self, *args: Any, **kwargs: Any) -> None:
        raise RuntimeError(
            "This guide's create_plates was a lambda or a local function, which a pickle cannot "
            "hold. Set guide.create_plates again before you call the guide."
        )


def name_apart(guide: VectorGuide) -> None:
    guide._pyro_name = f"{type(guide).__name__}_{uuid.uuid4().hex[:8]}"


class StatefulGuide(VectorGuide):
    """Owns plain ``nn.Parameter``s and keeps Pyro's param store in step with them."""

    #: The family's name in saved states.
    base_name: ClassVar[str]

    def __init__(self, model: Callable[..., Any], init_loc_fn: Callable[..., Any]) -> None:
        super().__init__(model, init_loc_fn)
        self._model = (model,)  # unwrapped: set-up applies init_loc_fn itself
        self.init_loc_fn = init_loc_fn
        self._signature: Signature | None = None
        self._requested_dtype: torch.dtype | None = None

    def set_up_apart(self, *args: Any, **kwargs: Any) -> None:
        """Meet the model under a name of its own, which nothing in the param store has."""
        name_apart(self)
        self._setup_prototype(*args, **kwargs)

    def _signature_for(self, saved: Signature) -> Signature:
        """What this guide's tensors would mean for the model that ``saved`` describes."""
        raise NotImplementedError

    def _saved_signature(self) -> Signature | None:
        """That of a loaded state, or of what the param store holds under this guide's name."""
        if self._signature is not None or pyro.settings.get("module_local_params"):
            return self._signature
        return saving.stored_signature(f"{self._pyro_name}.loc")

    def _resumes_another_guide(self) -> bool:
        """True where a cell is rerun without clearing the store, perhaps with an edited model."""
        return self._signature is None and saving.was_left_by_a_guide(f"{self._pyro_name}.loc")

    def _create_parameters(
        self, initial: dict[str, Tensor], signature: Signature, prototype: poutine.Trace
    ) -> None:
        """Start from a loaded state if there is one, else from the param store or ``initial``."""
        if self._signature is not None:
            saving.check_state(self._signature, signature)
            for name, parameter in self._parameters.items():
                parameter.data = parameter.data.to(initial[name])
            return
        parameters = {name: nn.Parameter(tensor.detach()) for name, tensor in initial.items()}
        signature = signature | {"format": saving.FORMAT, "parameters": list(parameters)}
        signature["ranges"] = describe_ranges(prototype)
        stored = saving.read_store(self._by_store_name(parameters), signature, fresh=True)
        self._parameters.update(parameters)
        self._signature = signature
        self._load_stored(stored)

    def _sync_store(self, *, read: bool = True, write: bool = False) -> None:
        if self._signature is None:
            return
        named = self._by_store_name(self._parameters)
        if read:
            self._load_stored(saving.read_store(named, self._signature, fresh=False))
        if write:
            self._write_store(named)

    def _load_stored(self, values: dict[str, Tensor]) -> None:
        """Copying, not swapping, keeps optimisers attached and leaves an earlier guide alone."""
        for name, value in values.items():
            self._parameters[name].data.copy_(value)
        if values:
            self._write_store(self._by_store_name(self._parameters))
            self._on_new_values("it was loaded, or resumed from the param store")

    def _write_store(self, named: dict[str, nn.Parameter]) -> None:
        assert self._signature is not None
        for name, parameter in named.items():
            saving.write_store(name, parameter, self._signature)

    def _on_new_values(self, reason: str) -> None:
        """Told when the parameters are given values by something other than an optimiser."""
        raise NotImplementedError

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
            saving.check_state(saved, wanted)
            if self.prototype_trace is not None:
                saving.check_state(saved, wanted | {"sites": self._layout.outline()})
            self._adopt(saved, {name: state[prefix + name] for name in saved["parameters"]})
        legacy.drop_anchors(state, [prefix + name for name in self._parameters])
        super()._load_from_state_dict(state, prefix, *args)
        if self._signature is not None:
            self._on_new_values("it was loaded")
        self._sync_store(read=False, write=True)

    def _adopt(self, signature: Signature, tensors: dict[str, Tensor]) -> None:
        """Take on a saved guide's shapes and ranges. Optimisers stay attached where they can."""
        for name in self._parameters.keys() - tensors.keys():
            del self._parameters[name]
        like = self._parameters.get("loc", tensors["loc"])
        for name, tensor in tensors.items():
            if name not in self._parameters or self._parameters[name].shape != tensor.shape:
                self._parameters[name] = nn.Parameter(tensor.to(like, copy=True))
        self._signature = signature
        if self.prototype_trace is not None:
            restore_ranges(self.prototype_trace, signature.get("ranges", {}))
            self._layout = self._restore_layout()

    def _apply(self, fn: Callable[[Tensor], Tensor], *args: Any, **kwargs: Any) -> Any:
        # Remember a cast such as double() for the parameters that do not exist yet.
        dtype = fn(torch.empty(0, dtype=torch.float16, device="cpu")).dtype
        if dtype != torch.float16:
            self._requested_dtype = dtype
        super()._apply(fn, *args, **kwargs)
        if self.prototype_trace is not None:
            device = self._parameters["loc"].device
            if device != self._layout.sites[0].start.device:
                move_ranges(self.prototype_trace, device)
                self._layout = self._restore_layout()
        return self

    def __getstate__(self) -> dict[str, Any]:
        # AutoGuide's version clears the model on the original, not on the copy.
        self._sync_store()
        for parameter in self._parameters.values():
            vars(parameter).pop("unconstrained", None)  # a weak reference set by pyro.param
        state: dict[str, Any] = vars(self) | {"master": None}
        if self.prototype_trace is not None:
            # Models are often closures, or absent where a pickle is opened. So the model goes
            # along only where the guide still runs it, and in a form that may fail to load.
            runs_model = self._layout.num_rows or self._layout.may_follow_data
            state["_pickled_model"] = pickled_if_possible(self.model) if runs_model else None
            state |= {"_model": (None,), "init_loc_fn": None, "_layout": None}
            if not pickled_if_possible(self.create_plates):
                state["create_plates"] = _LostPlates()
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        if (model := unpickled_if_possible(state.pop("_pickled_model", None))) is not None:
            state["_model"] = (model,)
        super().__setstate__(legacy.upgraded(state))
        if self.prototype_trace is not None:
            self._layout = self._restore_layout()

    def _restore_layout(self) -> Layout:
        return Layout(self.prototype_trace)

    def __deepcopy__(self, memo: dict[int, Any]) -> "StatefulGuide":
        twin = memo[id(self)] = type(self).__new__(type(self))
        shared = {key: vars(self)[key] for key in ("_model", "init_loc_fn", "create_plates")}
        own = {key: value for key, value in self.__getstate__().items() if key not in shared}
        own.pop("_pickled_model", None)
        twin.__setstate__(copy.deepcopy(own, memo) | shared)
        return twin
