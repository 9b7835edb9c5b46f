"""The plates that ``create_plates`` makes, and the subsampled plates that hold latents."""

from collections.abc import Callable
from typing import Any

import pyro
import torch
from pyro import poutine
from pyro.infer import Predictive
from torch import Tensor

from ...util.devices import seeded
from ..model.handlers import SetLatents, if_it_fits
from ..model.layout import Layout
from ..model.minibatches import RowLog, Rows, row_numbers
from ..model.sites import Site, calling_objects


def plates_by_name(
    create_plates: Callable[..., Any] | None, *args: Any, **kwargs: Any
) -> dict[str, Any]:
    plates = [] if create_plates is None else create_plates(*args, **kwargs)
    plates = plates if isinstance(plates, list | tuple) else [plates]
    if not all(isinstance(plate, pyro.plate) for plate in plates):
        raise TypeError(f"create_plates must return a pyro.plate or a list of them, not {plates}.")
    return {plate.name: plate for plate in plates}


def whole_orders(plates: dict[str, Any], layout: Layout) -> Rows:
    """The order of each plate's rows, for a guide that draws all of its latents at once."""
    orders = {}
    for site in layout.sites:
        for frame in (frame for frame in site.frames if frame.name in plates):
            plate = plates[frame.name]
            rows = torch.as_tensor(plate.indices)
            if not torch.jit.is_tracing():
                if plate.size != frame.size or len(rows) != frame.size:
                    raise subsampling_refused(site.name, frame.name)
                if row_numbers(rows, frame.size) is None:
                    raise ValueError(
                        f"create_plates must give plate {frame.name!r} each row number once, as "
                        f"it holds latent site {site.name!r}."
                    )
            orders[frame.name] = rows
    return orders


def subsampling_refused(site: str, plate: str) -> ValueError:
    return ValueError(
        f"Latent site {site!r} is inside the subsampled plate {plate!r}, but this "
        "guide draws all of its latents at once. Use AutoStructuredCopula(model), or "
        "give that site its own guide:\n"
        "    guide = AutoGuideList(model)\n"
        f"    guide.append(AutoGaussianCopula(poutine.block(model, hide=[{site!r}])))\n"
        f"    guide.append(AutoNormal(poutine.block(model, expose=[{site!r}])))\n"
        "If you pass the indices as subsample=..., also give the guide a create_plates "
        "function that builds the plate from them. With that, this guide too takes a plate "
        "that holds all of its rows in another order."
    )


def find_row_plates(prototype: poutine.Trace, rows: RowLog, created: dict[str, Any]) -> list[str]:
    """Find the plates of latents that may be subsampled.

    :param created: What ``create_plates`` gave. A later call may subsample any of those.
    """
    partial: list[str] = []
    offered: list[str] = []
    for name, site in prototype.nodes.items():
        for frame in site["cond_indep_stack"]:
            plate = created.get(frame.name)
            if plate is not None:
                offered.append(frame.name)
            if frame.name in rows.partial_plates(site) or (
                plate is not None and plate.subsample_size < plate.size
            ):
                _check_plate(name, frame, frame.name in rows.chosen_by_caller and plate is None)
                partial.append(frame.name)
    plates = list(dict.fromkeys(partial or offered[:1]))
    for name, site in prototype.nodes.items():
        if len(both := [f.name for f in site["cond_indep_stack"] if f.name in plates]) > 1:
            raise ValueError(
                f"Latent site {name!r} lies in several subsampled plates, {both}, but this guide "
                "can subsample a site along one. Subsample the largest alone, or give that site "
                "to AutoNormal in an AutoGuideList."
            )
    return plates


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


def batch_size_of(plate: str, run_model: Callable[[], Any], prototype: poutine.Trace) -> int | None:
    """The ``subsample_size`` that a model gives a plate, from a run that ends there."""

    def start(site: Site) -> Tensor | None:
        first = prototype.nodes.get(site["name"])
        return first and if_it_fits(site, first["value"])

    stopping = poutine.escape(run_model, lambda site: site["name"] == plate)
    try:
        with seeded(0), poutine.block(), SetLatents(otherwise=start):
            stopping()
    except poutine.NonlocalExit as stop:
        return stop.site["fn"].subsample_size
    return None


def predicted_model() -> Any:
    """Find the model of the ``Predictive`` that runs a guide. A pickled guide may have none."""
    callers = calling_objects([Predictive.__module__])
    return next((each.model for each in callers if isinstance(each, Predictive)), None)
