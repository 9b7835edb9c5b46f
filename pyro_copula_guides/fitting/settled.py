"""Remember the parameters at which ``fit`` converged."""

from weakref import WeakKeyDictionary

from torch import nn

_CHECKSUMS: WeakKeyDictionary[nn.Module, list[float]] = WeakKeyDictionary()


def mark_settled(guide: nn.Module) -> None:
    _CHECKSUMS[guide] = _checksum(guide)


def is_settled(guide: nn.Module) -> bool:
    """Whether the parameters are still those at which ``fit`` converged."""
    return _CHECKSUMS.get(guide) == _checksum(guide)


def _checksum(guide: nn.Module) -> list[float]:
    return [float(parameter.detach().double().sum()) for parameter in guide.parameters()]
