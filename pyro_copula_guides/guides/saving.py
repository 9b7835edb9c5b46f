"""Keep a guide's parameters right through ``state_dict`` and Pyro's param store.

Both carry a signature that says what the tensors mean, so that a misfit is refused by name.
"""

import json
from typing import Any

import pyro
import torch
from torch import Tensor, nn
from torch.distributions import Transform, constraints, transform_to
from torch.distributions.transforms import identity_transform
from torch.utils.weak import WeakIdKeyDictionary

FORMAT = 1

Signature = dict[str, Any]

# Tensors that a guide has put in the store. Any other tensor there was loaded or set by the user.
_PUBLISHED = WeakIdKeyDictionary()


class Signed(constraints.Constraint):
    """No constraint at all: it carries the signature, which the store would not save otherwise."""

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
