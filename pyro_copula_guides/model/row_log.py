"""Watch how a model uses its plates' rows."""

from contextlib import suppress
from typing import Any

import torch
from pyro.poutine.messenger import Messenger
from pyro.poutine.util import site_is_subsample
from torch import Tensor

from .minibatches import Rows
from .sites import Site, is_subsampled


def row_numbers(subsample: Any, size: int) -> Tensor | None:
    """Pyro takes anything with a length for a ``subsample``, and the data are a common choice."""
    with suppress(TypeError, ValueError, RuntimeError):
        rows = torch.as_tensor(subsample)
        if rows.dim() != 1 or rows.dtype not in (torch.int32, torch.int64):
            return None
        in_range = bool(((rows >= 0) & (rows < size)).all())
        if in_range and (len(rows) < size or len(rows.unique()) == len(rows)):
            return rows
    return None


class RowLog(Messenger):
    """Notes each plate's row numbers, and the plates whose rows the caller picks or reorders."""

    def __init__(self) -> None:
        super().__init__()
        self.indices: Rows = {}
        self.chosen_by_caller: set[str] = set()

    def _pyro_sample(self, msg: Site) -> None:
        if site_is_subsample(msg) and msg["value"] is not None:
            size, rows = msg["fn"].size, row_numbers(msg["value"], msg["fn"].size)
            is_reordered = rows is not None and bool((rows.diff() < 0).any())
            if len(msg["value"]) < size or is_reordered:
                self.chosen_by_caller.add(msg["name"])

    def _pyro_post_sample(self, msg: Site) -> None:
        if site_is_subsample(msg):
            rows = msg["value"]
            if (rows := row_numbers(rows, msg["fn"].size)) is not None:
                self.indices[msg["name"]] = rows

    def partial_plates(self, site: Site) -> list[str]:
        """The site's plates that do not show all of their rows in order."""
        frames = site["cond_indep_stack"]
        return [f.name for f in frames if is_subsampled(f) or f.name in self.chosen_by_caller]

    def describe(self, site: Site, index: list[int], event_dim: int) -> str:
        """Where an entry of this run's value lies in all of the data."""
        places = [
            f"row {int(self.indices[frame.name][index[frame.dim - event_dim]])} "
            f"of plate {frame.name!r}"
            for frame in site["cond_indep_stack"]
            if frame.vectorized and frame.name in self.indices
            if len(index) >= event_dim - frame.dim
        ]
        return "in " + " and ".join(places) if places else f"at index {index}"


class WatchedRows(Tensor):
    """Row numbers that note whether anything reads more of them than their shape."""

    was_read = False

    @classmethod
    def __torch_function__(cls, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func.__name__ not in ("__get__", "__len__", "size", "dim", "numel"):
            for rows in _watched([args, list((kwargs or {}).values())]):
                rows.was_read = True
        return super().__torch_function__(func, types, args, kwargs)


def _watched(nest: Any) -> list[WatchedRows]:
    if isinstance(nest, list | tuple):
        return [rows for item in nest for rows in _watched(item)]
    return [nest] if isinstance(nest, WatchedRows) else []
