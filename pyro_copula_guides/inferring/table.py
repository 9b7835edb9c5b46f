"""A table of draws by site, as text or as HTML."""

import html
from itertools import islice

import numpy as np
import torch
from torch import Tensor

from ..model.sites import Values
from ..sampling.chains import group_size
from ..sampling.statistics import mixing

_HEADER = ["", "mean", "sd", "5%", "median", "95%", "ESS", "R-hat"]
#: A site with more than the first number of entries shows only the second, and the table shows
#: no more sites than the third.
_WHOLE, _CUT, _MAX_SITES = 10, 3, 30


def summarise(samples: Values, num_chains: int | None) -> list[list[str]]:
    """The header and the rows. A row of one cell says what is left out."""
    rows = [_HEADER if num_chains else _HEADER[:-2]]
    for name, draws in islice(samples.items(), _MAX_SITES):
        size = draws[0].numel()
        shown = size if size <= _WHOLE else _CUT
        columns = draws.reshape(len(draws), size)[:, :shown].double().cpu()
        figures = _figures(columns, num_chains) if shown else []
        for index, cells in zip(np.ndindex(draws.shape[1:]), figures, strict=False):
            rows.append([f"{name}{list(index) if index else ''}", *cells])
        if shown < size:
            rows.append([f"... and {size - shown} more of {name}"])
    if len(samples) > _MAX_SITES:
        rows.append([f"... and {len(samples) - _MAX_SITES} more sites"])
    return rows


def _figures(columns: Tensor, num_chains: int | None) -> list[list[str]]:
    sd = columns.std(0, correction=int(len(columns) > 1))
    quantiles = np.quantile(columns.numpy(), [0.05, 0.5, 0.95], axis=0)
    table = zip(columns.mean(0).tolist(), sd.tolist(), *quantiles, strict=True)
    cells = [[_rounded(value, row[1]) for value in row] for row in table]
    if num_chains:
        for own, r_hat, size in zip(cells, *_mixing(columns, num_chains), strict=True):
            own += (
                ["-", "-"] if size.isnan() else [f"{min(size, len(columns)):.0f}", f"{r_hat:.3f}"]
            )
    return cells


def _mixing(columns: Tensor, num_chains: int) -> tuple[Tensor, Tensor]:
    length = len(columns) // num_chains
    if length < 4:
        return (torch.full_like(columns[0], torch.nan),) * 2
    # A discrete latent's ties would otherwise be ranked by time, which looks like drift.
    generator = torch.Generator("cpu").manual_seed(0)
    noise = torch.rand(columns.shape, generator=generator, dtype=columns.dtype, device="cpu")
    untied = (columns + 1e-6 * columns.std(0) * noise)[: length * num_chains]
    return mixing(untied.unflatten(0, (length, num_chains)), group_size(num_chains))


def _rounded(value: float, sd: float) -> str:
    """To two or three digits of the standard deviation."""
    if not 1e-5 < sd < 1e7:
        return f"{value:.4g}"
    return f"{value:.{max(0, 1 - int(np.floor(np.log10(sd / 2))))}f}"


def as_text(rows: list[list[str]]) -> str:
    widths = [
        max(map(len, column)) for column in zip(*(r for r in rows if len(r) > 1), strict=True)
    ]
    lines = []
    for label, *cells in rows:
        aligned = (cell.rjust(width) for cell, width in zip(cells, widths[1:], strict=False))
        lines.append("  ".join([label.ljust(widths[0]), *aligned]).rstrip())
    return "\n".join(lines)


def as_html(rows: list[list[str]]) -> str:
    def line(cells: list[str], tag: str) -> str:
        span = f' colspan="{len(rows[0])}"' if len(cells) == 1 else ""
        return "<tr>" + "".join(f"<{tag}{span}>{html.escape(c)}</{tag}>" for c in cells) + "</tr>"

    body = "".join(line(cells, "td") for cells in rows[1:])
    return f"<table><thead>{line(rows[0], 'th')}</thead><tbody>{body}</tbody></table>"
