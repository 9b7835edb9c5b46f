"""Pictures of a fit. They need the ``plot`` extra."""

import math
from collections.abc import Iterable, Mapping, Sequence
from itertools import islice
from typing import Any

import numpy as np
import torch

from .draws.result import Draws
from .fitting.guide import Sampler, copula_parts, draw_in_chunks
from .refining.refine import RefineResult
from .util.arguments import check_count, require

_DEFAULT_PANELS, _COLUMNS = 9, 3
_BINS = 200


def plot_margins(
    fitted: Any,
    reference: Any = None,
    *,
    margins: Sequence[str] | None = None,
    reference_label: str = "reference",
    num_samples: int = 10_000,
) -> Any:
    """Draw fitted marginal densities over a reference's, and return the matplotlib figure.

    :param fitted: A trained guide, a result of ``draw``, ``refine`` or ``infer``, or a dictionary
        of draws by site; or a dictionary of those by their labels in the legend.
    :param reference: One more of those, such as ``mcmc.get_samples()``.
    :param margins: Sites or single elements, such as ``["tau", "beta[2]"]``. By default the
        first nine elements.
    :param reference_label: The reference's name in the legend.
    :param num_samples: The number of draws to take from each guide.
    """
    pyplot = require("matplotlib.pyplot", "matplotlib", "plot")
    check_count("num_samples", num_samples, minimum=2)
    labelled = isinstance(fitted, Mapping) and not any(hasattr(v, "shape") for v in fitted.values())
    own_label = "refined" if isinstance(fitted, RefineResult) else "guide"
    sources = dict(fitted) if labelled else {own_label: fitted}
    first = next(_chunks(next(iter(sources.values())), 1))
    elements = _select({name: tuple(v.shape[1:]) for name, v in first.items()}, margins)
    curves = {label: _columns(source, elements, num_samples) for label, source in sources.items()}
    shaded = None if reference is None else _columns(reference, elements, num_samples)

    columns = min(_COLUMNS, len(elements))
    rows = math.ceil(len(elements) / columns)
    size = (max(5.0, 3.2 * columns), 2.3 * rows + 0.6)
    figure, axes = pyplot.subplots(rows, columns, figsize=size, squeeze=False, layout="constrained")
    for axis in axes.flat[len(elements) :]:
        axis.remove()
    for axis, name in zip(axes.flat, elements, strict=False):
        if shaded is not None:
            axis.fill_between(*_density(shaded[name]), color="0.82", label=reference_label)
        for label, draws in curves.items():
            axis.plot(*_density(draws[name]), label=label)
        axis.set(xlabel=name, ylabel="density", ylim=(0, None))
        axis.locator_params(axis="x", nbins=4)  # more labels can run into each other
    handles, labels = axes[0, 0].get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside upper center", ncols=columns + 1, frameon=False)
    return figure


def plot_elbo(history: Any, *, axis: Any = None) -> Any:
    """Draw the ELBO against the step, and return the matplotlib figure.

    :param history: The result of ``fit``, or ELBO values: ``SVI``'s losses, negated.
    :param axis: Where to draw; by default in a new figure.
    """
    pyplot = require("matplotlib.pyplot", "matplotlib", "plot")
    elbo = np.asarray(getattr(history, "history", history), dtype=float)
    finite = elbo[np.isfinite(elbo)]
    if not len(finite):
        raise ValueError("history has no finite ELBO value to draw.")
    axis = axis or pyplot.subplots(figsize=(6, 3), layout="constrained")[1]
    axis.plot(elbo, linewidth=0.8)
    # The first steps can be lower by orders of magnitude, which would flatten the rest.
    low, high = np.quantile(finite[len(finite) // 10 :], 0.02), finite.max()
    if high > low:
        axis.set_ylim(low - (high - low), high + 0.1 * (high - low))
    axis.set(xlabel="step", ylabel="ELBO estimate (nats)")
    return axis.figure


Elements = dict[str, tuple[str, tuple[int, ...]]]


def _select(shapes: dict[str, tuple[int, ...]], margins: Sequence[str] | None) -> Elements:
    """The site and index of each panel, by its label."""

    def expand(names: Iterable[str]) -> Iterable[tuple[str, tuple[int, ...]]]:
        return ((name, index) for name in names for index in np.ndindex(shapes[name]))

    chosen = list(islice(expand(shapes), _DEFAULT_PANELS)) if not margins else []
    for margin in [margins] if isinstance(margins, str) else margins or []:
        if margin in shapes:
            chosen += expand([margin])
            continue
        name, _, inside = margin.removesuffix("]").rpartition("[")
        index = tuple(int(i) for i in inside.split(",") if i.strip().isdigit())
        shape = shapes.get(name, ())
        if not index or len(index) != len(shape) or any(np.greater_equal(index, shape)):
            raise ValueError(f"margins has {margin!r}, but the sites and shapes are {shapes}.")
        chosen.append((name, index))
    return {name + (str(list(index)) if index else ""): (name, index) for name, index in chosen}


@torch.no_grad()
def _chunks(source: Any, count: int) -> Any:
    if isinstance(source, Mapping):
        yield source
    elif isinstance(source, Draws):
        yield source.samples
    elif any(part.prototype_trace is None for part in copula_parts(source)):
        raise ValueError("The guide has not seen the model yet. Train it before you plot it.")
    else:
        parts = copula_parts(source)  # they need none of the model's arguments
        chunks = draw_in_chunks(parts, count) if parts else Sampler(source).chunks(count)
        yield from (values for values, _ in chunks)


def _columns(source: Any, elements: Elements, count: int) -> dict[str, np.ndarray]:
    pieces: dict[str, list[torch.Tensor]] = {label: [] for label in elements}
    for chunk in _chunks(source, count):
        for label, (name, index) in elements.items():
            if name not in chunk:
                raise ValueError(f"Site {name!r} is not among {list(chunk)}. Choose other margins.")
            pieces[label].append(torch.as_tensor(chunk[name]).movedim(0, -1)[index].clone())
    return {label: torch.cat(p).detach().cpu().double().numpy() for label, p in pieces.items()}


def _density(draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A binned kernel estimate over the central 99.6%, reflected at its ends."""
    low, lower, upper, high = np.quantile(draws, [0.002, 0.25, 0.75, 0.998])
    counts, edges = np.histogram(draws, _BINS, (low, high))
    width = edges[1] - edges[0]
    bandwidth = max(1.0, 0.8 * (upper - lower) * len(draws) ** -0.2 / width)
    reach = math.ceil(4 * bandwidth)
    kernel = np.exp(-0.5 * (np.arange(-reach, reach + 1) / bandwidth) ** 2)
    smooth = np.convolve(np.pad(counts, reach, "symmetric"), kernel / kernel.sum(), "valid")
    return edges[:-1] + width / 2, smooth / (len(draws) * width)
