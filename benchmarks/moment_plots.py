"""The paper's scatter plots of fitted against exact moments."""

from typing import Any

from torch import Tensor

Moments = dict[str, Tensor]


def plot_moments(axes: Any, exact: Moments, fitted: dict[str, Moments], of: str = "") -> None:
    """One panel for each moment; a perfect fit lies on the diagonal."""
    for axis, (name, reference) in zip(axes, exact.items(), strict=True):
        ends = [reference.min(), reference.max()]
        axis.plot(ends, ends, color="0.4", linewidth=0.8)
        for label, own in fitted.items():
            axis.scatter(reference, own[name], s=12, alpha=0.6, linewidths=0, label=label)
        axis.set(xlabel=f"{name}{of}, NUTS", ylabel=f"{name}{of}, guide")
    if not (figure := axes[0].figure).legends:
        entries = axes[0].get_legend_handles_labels()
        figure.legend(*entries, loc="outside upper center", ncols=3, frameon=False, markerscale=2)
