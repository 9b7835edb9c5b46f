"""A guide whose parameters may be held as offsets, and are always read as values."""

from collections.abc import Callable
from typing import Any

import pyro
import torch
from torch import Tensor

from ..fitting.guide import VectorGuide
from ..fitting.preconditioners.base import Named
from ..fitting.units import Units, plain_units


class OffsetGuide(VectorGuide):
    """From its first training call on, an optimiser moves offsets in the units of the posterior.

    These dictionaries are replaced and never changed, as guides may share them.
    """

    #: For each parameter that is held as an offset, the map to its value.
    _units: dict[str, Units] = {}
    #: The values at which a warm start or ``fit`` left the parameters, if either has run.
    _anchors: Named = {}
    #: Values that were handed out, each with a copy that shows whether it was changed in place.
    _lent: dict[str, tuple[Tensor, Tensor]] = {}
    #: The units that a compiled loss holds as constants, and which so must stay.
    _compiled_units: dict[str, Units] | None = None

    def _units_at(self, anchors: Named) -> dict[str, Units]:
        """The units of the posterior that these values of the parameters give."""
        raise NotImplementedError

    def _on_new_units(self) -> None:
        raise NotImplementedError

    def __getattr__(self, name: str) -> Any:
        if name not in self._units:
            return super().__getattr__(name)
        self._take_back()
        value = self._value_of(name)
        if not self._pyro_context.active:
            self._lent = self._lent | {name: (value, value.detach().clone())}
        return value

    def _value_of(self, name: str) -> Tensor:
        if name not in self._units:
            return super().__getattr__(name)
        if self._pyro_context.active and not pyro.settings.get("module_local_params"):
            return pyro.param(self._pyro_get_fullname(name))
        return self._units[name](super().__getattr__(name))

    def __setattr__(self, name: str, value: Any) -> None:
        if name in self._units:
            self._hold_as(self._values(), {})
        super().__setattr__(name, value)

    def _take_back(self) -> None:
        """Honour a change in place, such as ``guide.loc.data += 1``."""
        if not self._lent:
            return
        lent, self._lent = self._lent, {}
        for name, (value, original) in lent.items():
            if not torch.equal(value, original) and name in self._units:
                self._parameters[name].data.copy_(self._units[name].inv(value.detach()))

    def _values(self) -> Named:
        """Detached copies of the parameters' values."""
        self._take_back()
        offsets = {name: offset.detach() for name, offset in self._parameters.items()}
        return {n: self._units[n](x) if n in self._units else x.clone() for n, x in offsets.items()}

    def _hold_as(self, values: Named, units: dict[str, Units]) -> None:
        """Give the parameters these values, as offsets in these units. Optimisers stay attached."""
        self._units, self._lent = units, {}
        for name, value in values.items():
            offset = self._parameters[name].data
            offset.copy_(units[name].inv(value.to(offset)) if name in units else value)
        self._on_new_units()

    def _assign(self, values: Named, anchors: Named) -> None:
        """Take on values that were loaded or fitted. Their units wait for a training call."""
        values = self._values() | values
        self._anchors = {name: anchor.to(values[name]) for name, anchor in anchors.items()}
        self._hold_as(values, self._compiled_units or {})

    def _use_units(self) -> None:
        if not self._units and self._compiled_units is None:
            values = self._values()
            with torch.no_grad():
                units = self._units_at(self._anchors) if self._anchors else plain_units(values)
            if units:
                self._hold_as(values, units)

    def _leaves(self) -> Named:
        """The parameters as plain values, for ``fit``, which has coordinates of its own."""
        self._hold_as(self._values(), {})
        return dict(self._parameters)

    def _anchor_here(self) -> None:
        self._assign({}, self._values())

    def _apply(self, fn: Callable[[Tensor], Tensor], *args: Any, **kwargs: Any) -> Any:
        if (loc := self._parameters.get("loc")) is not None:
            moved = fn(loc.detach()[:0])
            if (moved.dtype, moved.device) != (loc.dtype, loc.device):
                self._anchors = {name: fn(anchor) for name, anchor in self._anchors.items()}
                self._compiled_units = None
                self._hold_as(self._values(), {})
        return super()._apply(fn, *args, **kwargs)
