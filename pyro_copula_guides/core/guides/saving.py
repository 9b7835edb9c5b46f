"""Keep a guide right through ``state_dict``, Pyro's param store, pickles and casts.

Each carries a signature that says what the tensors mean, so that a misfit is refused by name.
"""

import copy
import inspect
import json
import uuid
from collections.abc import Callable
from typing import Any, ClassVar

import pyro
import torch
from pyro import poutine
from pyro.distributions import ImproperUniform
from torch import Tensor, nn
from torch.distributions import Transform, constraints, transform_to
from torch.distributions.transforms import identity_transform
from torch.utils.weak import WeakIdKeyDictionary

from ...util.arguments import pickled_if_possible, unpickled_if_possible
from ..model.layout import Layout
from ..model.sites import Site
from ..model.supports import bijection, core_support
from . import legacy
from .state import TrainingState, read_entry, training_entry
from .vector import VectorGuide

FORMAT = 1

Signature = dict[str, Any]

# Tensors that a guide has put in the store. Any other tensor there was loaded or set by the user.
_PUBLISHED = WeakIdKeyDictionary()


class Signed(constraints.Constraint):
    """Carries the signature in the param store, as a constraint that allows everything."""

    #: In a store that version 0.4 saved, the map from the stored tensor to the parameter's value.
    units: Transform | None = None

    def __init__(self, signature: Signature) -> None:
        self.signature = signature

    def check(self, value: Tensor) -> Tensor:
        return constraints.real.check(value)


transform_to.register(Signed, lambda constraint: constraint.units or identity_transform)


def encode(signature: Signature | None) -> Tensor:
    """The signature as bytes, which keeps a ``state_dict`` all tensors."""
    return torch.tensor(list(json.dumps(signature).encode()), dtype=torch.uint8, device="cpu")


def decode(encoded: Tensor) -> Signature | None:
    return json.loads(bytes(encoded.to(torch.uint8).tolist()))


def _meaning(signature: Signature, key: str) -> Any:
    """An entry, spelled the same way for all arguments that give the same family."""
    if key == "standardize" and signature.get("transform") == "identity":
        return True
    return sorted(signature.get(key) or []) if key == "global_sites" else signature.get(key)


def _misfit(saved: Signature, wanted: Signature) -> str:
    """What keeps the saved tensors from being this guide's, or an empty string."""
    if saved["format"] != FORMAT:
        return f"it has format {saved['format']}, which needs a newer pyro-copula-guides"
    differences = []
    keys = ("base", "transform", "standardize", "rank", "global_sites", "sites", "structure")
    for key in keys if saved["base"] == wanted["base"] else ["base"]:
        other, value = _meaning(saved, key), _meaning(wanted, key)
        if key == "structure" and other != value:
            differences.append("it links the latents in another way")
        elif key == "sites" and other and value and other != value:
            pairs = zip([*other, None], [*value, None], strict=False)
            other, value = next(pair for pair in pairs if pair[0] != pair[1])
            differences.append(f"it has latent site {other} where this model has {value}")
        elif other != value:
            differences.append(f"it has {key}={other!r} where this guide has {key}={value!r}")
    return "; ".join(differences)


def check_state(saved: Signature, wanted: Signature) -> None:
    if problem := _misfit(saved, wanted):
        raise ValueError(
            f"The loaded state belongs to another guide or model: {problem}. "
            "Build the guide as it was when the state was saved."
        )


def stored_signature(name: str) -> Signature | None:
    constraint = pyro.get_param_store()._constraints.get(name)
    return constraint.signature if isinstance(constraint, Signed) else None


def was_left_by_a_guide(name: str) -> bool:
    """Whether the store's entry is an earlier guide's own, and not one that the user loaded."""
    store = pyro.get_param_store()
    return name in store and store._params[name] in _PUBLISHED


def read_store(
    named: dict[str, nn.Parameter], signature: Signature, *, fresh: bool
) -> dict[str, Tensor]:
    """The values that the user has loaded into the param store, by their last names.

    A ``fresh`` guide also resumes from what an earlier guide left there, as Pyro's guides do.
    """
    store = pyro.get_param_store()
    incoming = [n for n in named if n in store and (fresh or store._params[n] not in _PUBLISHED)]
    for name in incoming:
        constraint, shape = store._constraints[name], store._params[name].shape
        problem = _misfit(constraint.signature, signature) if isinstance(constraint, Signed) else ""
        if not problem and shape != named[name].shape:
            problem = f"it has shape {tuple(shape)}, not {tuple(named[name].shape)}"
        if problem:
            raise ValueError(
                f"{name!r} in Pyro's param store belongs to another guide or model: {problem}. "
                "Call pyro.clear_param_store() to start afresh, or build the guide as it was saved."
            )
    return {name.rpartition(".")[2]: store[name].detach() for name in incoming}


def write_store(name: str, parameter: nn.Parameter, signature: Signature) -> None:
    """Make the param store hold this very tensor."""
    store = pyro.get_param_store()
    if store._params.get(name) is not parameter or stored_signature(name) is not signature:
        store._param_to_name.pop(store._params.get(name), None)
        store.set_state({"params": {name: parameter}, "constraints": {name: Signed(signature)}})
        _PUBLISHED[parameter] = True


_ENDS = ("lower_bound", "upper_bound")
#: For each site that is not plainly real, lists and numbers that JSON can hold.
Ranges = dict[str, dict[str, Any]]


def describe_ranges(prototype: poutine.Trace) -> Ranges:
    described = {name: _describe(site) for name, site in prototype.nodes.items()}
    return {name: own for name, own in described.items() if own}


def _describe(site: Site) -> dict[str, Any]:
    support = core_support(site["fn"].support)
    found = {end: getattr(support, end) for end in _ENDS if hasattr(support, end)}
    found |= {"mask": site["mask"], "reach": site["infer"].get("reach")}
    return {key: _as_lists(value) for key, value in found.items() if value is not None}


def _as_lists(value: Any) -> Any:
    if isinstance(value, Tensor):  # without the repeats that broadcasting made
        return value[tuple(slice(None if stride else 1) for stride in value.stride())].tolist()
    return list(value) if isinstance(value, tuple) else value


def move_ranges(prototype: poutine.Trace, device: torch.device) -> None:
    """Take each site's start, bounds and mask to the device."""
    for site in prototype.nodes.values():
        fn = site["fn"]
        site["fn"] = ImproperUniform(_moved(fn.support, device), fn.batch_shape, fn.event_shape)
        site["value"], site["mask"] = _moved(site["value"], device), _moved(site["mask"], device)


def _moved(held: Any, device: torch.device) -> Any:
    if isinstance(held, constraints.Constraint) and vars(held):
        held = copy.copy(held)
        vars(held).update({name: _moved(part, device) for name, part in vars(held).items()})
    return held.to(device) if isinstance(held, Tensor) else held


def restore_ranges(prototype: poutine.Trace, ranges: Ranges) -> None:
    """Put saved ranges in place of those that today's arguments gave."""
    for name in ranges.keys() & prototype.nodes.keys():
        site, saved = prototype.nodes[name], ranges[name]
        fn, start, own = site["fn"], site["value"], _describe(site)
        if own == saved or any((end in own) != (end in saved) for end in _ENDS):
            continue  # a site of another kind is refused with the rest of the signature
        support = copy.copy(core_support(fn.support))
        for end in saved.keys() & _ENDS:
            setattr(support, end, start.new_tensor(saved[end]))
        unconstrained = bijection(fn.support).inv(start)
        if extra_dims := fn.event_dim - support.event_dim:
            support = constraints.independent(support, extra_dims)
        site["fn"] = ImproperUniform(support, fn.batch_shape, fn.event_shape)
        site["value"] = bijection(support)(torch.zeros_like(unconstrained))
        site["infer"] = {"reach": saved.get("reach")}
        if "mask" in saved:
            site["mask"] = torch.tensor(saved["mask"], device=start.device)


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
    _init_scale: float
    _is_being_pickled = False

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
        """Give the signature of a loaded state, or of what the param store holds for this guide."""
        if self._signature is not None or pyro.settings.get("module_local_params"):
            return self._signature
        return stored_signature(f"{self._pyro_name}.loc")

    def _resumes_another_guide(self) -> bool:
        """Say whether a cell is rerun without clearing the store, perhaps with an edited model."""
        return self._signature is None and was_left_by_a_guide(f"{self._pyro_name}.loc")

    def _create_parameters(
        self, initial: dict[str, Tensor], signature: Signature, prototype: poutine.Trace
    ) -> None:
        """Start from a loaded state if there is one, else from the param store or ``initial``."""
        if self._signature is not None:
            check_state(self._signature, signature)
            for name, parameter in self._parameters.items():
                parameter.data = parameter.data.to(initial[name])
            return
        parameters = {name: nn.Parameter(tensor.detach()) for name, tensor in initial.items()}
        signature = signature | {"format": FORMAT, "parameters": list(parameters)}
        signature["ranges"] = describe_ranges(prototype)
        stored = read_store(self._by_store_name(parameters), signature, fresh=True)
        self._parameters.update(parameters)
        self._signature = signature
        self._set_state(TrainingState.UNTRAINED)
        self._load_stored(stored)
        self._on_new_values()

    def _sync_store(self, *, read: bool = True, write: bool = False) -> None:
        if self._signature is None:
            return
        named = self._by_store_name(self._parameters)
        if read:
            self._load_stored(read_store(named, self._signature, fresh=False))
        if write:
            self._write_store(named)

    def _load_stored(self, values: dict[str, Tensor]) -> None:
        """Take the values of the parameters from the param store.

        Copying, not swapping, keeps optimisers attached and leaves an earlier guide alone.
        """
        for name, value in values.items():
            self._parameters[name].data.copy_(value)
        if "loc" in values:
            self._take_state(stored_signature(f"{self._pyro_name}.loc") or {})
        if values:
            self._write_store(self._by_store_name(self._parameters))
            self._on_new_values()

    def _state_and_reason(self) -> tuple[TrainingState, str]:
        if self._signature is None:
            return TrainingState.UNTRAINED, ""
        self._sync_store()
        return read_entry(self._signature["training"], self._parameters["loc"])

    def _set_state(self, state: TrainingState, reason: str = "") -> None:
        """The param store holds this very signature, so it learns of the change too."""
        assert self._signature is not None
        self._signature["training"] = training_entry(state, reason, self._parameters["loc"])

    def _take_state(self, saved: Signature, old_reason: str | None = None) -> None:
        """Go on in the state of a saved guide, whose values this one now has."""
        assert self._signature is not None
        if "training" in saved:
            self._signature["training"] = dict(saved["training"])
        else:
            self._set_state(*legacy.state_of(self._parameters, self._init_scale, old_reason))

    def _write_store(self, named: dict[str, nn.Parameter]) -> None:
        assert self._signature is not None
        for name, parameter in named.items():
            write_store(name, parameter, self._signature)

    def _on_new_values(self) -> None:
        """React when the parameters are made or given values, unless by an optimiser."""
        raise NotImplementedError

    def _by_store_name(self, parameters: dict[str, nn.Parameter]) -> dict[str, nn.Parameter]:
        if pyro.settings.get("module_local_params"):
            return {}
        # Under torch.func, other tensors stand in the parameters' places for one call.
        own = {name: x for name, x in parameters.items() if isinstance(x, nn.Parameter)}
        return {f"{self._pyro_name}.{name}": parameter for name, parameter in own.items()}

    def _save_to_state_dict(self, destination: dict[str, Any], prefix: str, *args: Any) -> None:
        self._sync_store()
        super()._save_to_state_dict(destination, prefix, *args)

    def get_extra_state(self) -> Tensor:
        return encode(self._signature)

    def set_extra_state(self, state: Tensor) -> None:
        """Do nothing, as the signature was checked before any tensor was read."""

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *args: Any) -> None:
        encoded = state.get(prefix + "_extra_state")
        saved = None if encoded is None else decode(encoded)
        if saved is not None:
            is_ours = saved["format"] == FORMAT and saved["base"] == self.base_name
            wanted = self._signature_for(saved) if is_ours else {"base": self.base_name}
            check_state(saved, wanted)
            if self.prototype_trace is not None:
                check_state(saved, wanted | {"sites": self._layout.outline()})
            self._adopt(saved, {name: state[prefix + name] for name in saved["parameters"]})
        legacy.drop_anchors(state, [prefix + name for name in self._parameters])
        super()._load_from_state_dict(state, prefix, *args)
        if self._signature is not None and prefix + "loc" in state:
            self._take_state(saved or {})
        self._sync_store(read=False, write=True)
        self._on_new_values()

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

    def _attributes(self) -> dict[str, Any]:
        """Give the attributes that a copy takes."""
        self._sync_store()
        for parameter in self._parameters.values():
            vars(parameter).pop("unconstrained", None)  # a weak reference set by pyro.param
        return vars(self) | {"master": None, "_is_being_pickled": False}

    def __getstate__(self) -> dict[str, Any]:
        # AutoGuide's version clears the model on the original, not on the copy.
        state = self._attributes()
        if self.prototype_trace is not None:
            # Models are often closures, or absent where a pickle is opened. So the model goes
            # along only where the guide still runs it, and in a form that may fail to load.
            runs_model = self._layout.num_rows or self._layout.may_follow_data
            state["_pickled_model"] = self._pickled(self.model) if runs_model else None
            state |= {"_model": (None,), "init_loc_fn": None, "_layout": None}
            if not self._pickled(self.create_plates):
                state["create_plates"] = _LostPlates()
        return state

    def _pickled(self, function: Any) -> bytes | None:
        """Pickle a function of the guide's, if that can be done.

        The function may be a method of something that holds this guide in turn.
        """
        if self._is_being_pickled:
            return None
        self._is_being_pickled = True
        try:
            return pickled_if_possible(function)
        finally:
            del self._is_being_pickled

    def __setstate__(self, state: dict[str, Any]) -> None:
        if (model := unpickled_if_possible(state.pop("_pickled_model", None))) is not None:
            state["_model"] = (model,)
        super().__setstate__(legacy.upgraded(state))
        if self.prototype_trace is not None:
            self._layout = self._restore_layout()
        if self._signature is not None:
            self._take_state(self._signature, legacy.reason_in(state))
            self._on_new_values()

    def _restore_layout(self) -> Layout:
        return Layout(self.prototype_trace)

    def __deepcopy__(self, memo: dict[int, Any]) -> "StatefulGuide":
        twin = memo[id(self)] = type(self).__new__(type(self))

        def shared(function: Any) -> Any:
            """A method follows its object if that is being copied too."""
            follows = inspect.ismethod(function) and id(function.__self__) in memo
            return copy.deepcopy(function, memo) if follows else function

        functions = {name: shared(vars(self)[name]) for name in ("init_loc_fn", "create_plates")}
        functions["_model"] = (shared(self.model),)
        own = self._attributes() | dict.fromkeys([*functions, "_layout"])
        twin.__setstate__(copy.deepcopy(own, memo) | functions)
        return twin
