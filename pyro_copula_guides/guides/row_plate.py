"""Find the subsampled plate that holds latents."""

from collections.abc import Callable
from typing import Any

import pyro
from pyro import poutine

from ..model.minibatches import RowLog


def plates_by_name(
    create_plates: Callable[..., Any] | None, *args: Any, **kwargs: Any
) -> dict[str, Any]:
    plates = [] if create_plates is None else create_plates(*args, **kwargs)
    plates = plates if isinstance(plates, list | tuple) else [plates]
    if not all(isinstance(plate, pyro.plate) for plate in plates):
        raise TypeError(f"create_plates must return a pyro.plate or a list of them, not {plates}.")
    return {plate.name: plate for plate in plates}


def find_row_plate(prototype: poutine.Trace, rows: RowLog, created: dict[str, Any]) -> str | None:
    """:param created: What ``create_plates`` gave. A later call may subsample any of those."""
    partial: dict[str, str] = {}
    offered: dict[str, str] = {}
    for name, site in prototype.nodes.items():
        for frame in site["cond_indep_stack"]:
            plate = created.get(frame.name)
            if plate is not None:
                offered[frame.name] = name
            if frame.name in rows.partial_plates(site) or (
                plate is not None and plate.subsample_size < plate.size
            ):
                _check_plate(name, frame, frame.name in rows.chosen_by_caller and plate is None)
                partial[frame.name] = name
    if len(partial) > 1:
        raise ValueError(
            f"Latent sites lie in several subsampled plates, {partial}, but this guide can "
            "subsample one. Subsample the largest alone, or give the others' sites to AutoNormal "
            "in an AutoGuideList."
        )
    return next(iter(partial or offered), None)


def _check_plate(site: str, frame: Any, lacks_callers_rows: bool) -> None:
    if not frame.vectorized:
        raise ValueError(
            f"Latent site {site!r} is inside the subsampled loop {frame.name!r}. "
            "Write that plate as `with pyro.plate(...)`."
        )
    if lacks_callers_rows:
        raise ValueError(
            f"The caller picks the rows of plate {frame.name!r}, which holds latent site {site!r}. "
            "Give the guide the same rows, with a function of the model's arguments:\n"
            f"    create_plates=lambda data, rows: pyro.plate({frame.name!r}, {frame.full_size}, "
            "subsample=rows)"
        )
