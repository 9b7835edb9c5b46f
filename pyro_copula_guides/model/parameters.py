"""Keep the values of a model's own parameters, and run the model with them later."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import pyro
from pyro.poutine.messenger import Messenger
from torch import Tensor, nn

from .sites import Site, Values


def parameter_values(sites: Iterable[Site]) -> Values:
    """Copies of the constrained values, by the names of their ``pyro.param`` statements."""
    store, found = pyro.get_param_store(), {}
    for site in (site for site in sites if site["type"] == "param"):
        # A plate hands on only some rows of a parameter, so ask the store for the whole.
        value = store[site["name"]] if site["name"] in store else site["value"]
        found[site["name"]] = value.detach().clone()
    return found


class _UseParameters(Messenger):
    def __init__(self, values: Values) -> None:
        super().__init__()
        self.values = values
        self.replaced: dict[nn.Parameter, Tensor] = {}

    def _pyro_param(self, msg: Site) -> None:
        if (value := self.values.get(msg["name"])) is None:
            return
        msg["value"] = value
        # A module announces its parameter, but then reads it from itself.
        own = msg["args"][1] if len(msg["args"]) > 1 else None
        if isinstance(own, nn.Parameter):
            if own not in self.replaced:
                self.replaced[own], own.data = own.data, value.to(own.dtype)
            msg["value"] = own


@contextmanager
def with_parameters(model: Callable[..., Any], values: Values) -> Iterator[Callable[..., Any]]:
    """Gives the model at these values. The param store and its modules are left as they were."""
    handler = _UseParameters(values)
    try:
        yield handler(model) if values else model
    finally:
        for parameter, data in handler.replaced.items():
            parameter.data = data
