"""A table of draws by site, as text, as HTML or for pandas."""

import html
from collections.abc import Mapping, Sequence
from itertools import compress, islice, product
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..core.model.sites import Values
from ..sampling.chains import group_size
from ..sampling.convergence import effective_sample_size, mixing
from ..util.arguments import require
from ..util.numerics import chunk_sizes

_HEADER = ["", "mean", "sd", "5%", "median", "95%", "ESS", "R-hat"]
#: A site with more than the first number of entries shows only the second, and the table shows
#: no more sites than the third.
_WHOLE, _CUT, _MAX_SITES = 10, 3, 30


def summarise(samples: Values, listed: Values, num_chains: int | None) -> list[list[str]]:
    """The header and the rows. A row of one cell says what is left out.

    :param listed: For each site, which of its entries to list.
    """
    rows = [_HEADER if num_chains else _HEADER[:-2]]
    for name, draws in islice(samples.items(), _MAX_SITES):
        indices = listed[name].nonzero()
        shown = indices if len(indices) <= _WHOLE else indices[:_CUT]
        for index in shown.tolist():
            (figures,) = _figures(draws[:, *index].cpu().double().unsqueeze(-1), num_chains)
            rows.append([f"{name}{index or ''}", *_cells(figures)])
        if len(shown) < len(indices):
            rows.append([f"... and {len(indices) - len(shown)} more of {name}"])
    if len(samples) > _MAX_SITES:
        rows.append([f"... and {len(samples) - _MAX_SITES} more sites"])
    if any(len(row) == 1 for row in rows):
        rows.append(["result.summary() gives the whole table."])
    return rows


def entry_labels(
    samples: Values, plates: dict[str, dict[str, int]], coords: Mapping[str, Sequence[Any]]
) -> dict[str, list[list[str]]]:
    """Give the labels along each site's dimensions, which are named as for ArviZ.

    :param plates: For each site, the axis of each of its plates.
    """
    coords = {spelled(name): ticks for name, ticks in coords.items()}
    labels, known = {}, set()
    for name, draws in samples.items():
        by_axis = {axis: plate for plate, axis in plates.get(name, {}).items()}
        dims = [spelled(by_axis.get(axis, f"{name}_dim_{axis}")) for axis in range(draws.dim() - 1)]
        known |= set(dims)
        labels[name] = [_ticks(coords, *each) for each in zip(dims, draws.shape[1:], strict=True)]
    if unknown := sorted(coords.keys() - known):
        raise ValueError(f"coords has {unknown}, but the dimensions are {sorted(known)}.")
    return labels


def spelled(name: str) -> str:
    """Spell a name as ArviZ needs it, without a slash."""
    return name.replace("/", ".")


def as_frame(
    samples: Values,
    listed: Values,
    ticks: dict[str, list[list[str]]],
    num_chains: int | None,
    interval: float,
) -> Any:
    """The table for pandas, from what ``summarise`` takes and ``entry_labels`` gives."""
    pandas, labels, ends = require("pandas", "pandas", "pandas"), [], (1 - interval) / 2
    names = ["mean", "sd", f"{100 * ends:g}%", "median", f"{100 * (1 - ends):g}%"]
    names += ["ESS", "R-hat", "tail ESS"] if num_chains else []
    blocks = [np.empty((0, len(names)))]
    for name, draws in samples.items():
        kept = listed[name].flatten()
        own = compress(product(*ticks[name]), kept.tolist())
        labels += [f"{name}[{', '.join(each)}]" if each else name for each in own]
        places = kept.nonzero()[:, 0]
        for chosen in places.split(chunk_sizes(len(places), len(draws))) if len(places) else ():
            columns = draws.reshape(len(draws), -1)[:, chosen].cpu().double()
            figures = _figures(columns, num_chains, ends)
            tails = [_tail_size(columns, figures[:, [2, 4]], num_chains)] if num_chains else []
            blocks.append(np.column_stack([figures, *tails]))
    return pandas.DataFrame(np.concatenate(blocks), index=labels, columns=names)


def _tail_size(columns: Tensor, ends: np.ndarray, num_chains: int) -> np.ndarray:
    """The smaller effective size of the two indicators of lying below an end of the interval."""
    half = len(columns) // num_chains // 2
    if half < 2:
        return np.full(columns.shape[1], np.nan)
    below = (columns.unsqueeze(-1) <= torch.from_numpy(ends)).float().flatten(1)
    below = below[: 2 * half * num_chains].unflatten(0, (2, half, num_chains))
    sizes = effective_sample_size(torch.cat(below.unbind(), dim=1)).view(-1, 2)
    return sizes.nan_to_num(torch.inf).amin(-1).clamp(max=len(columns)).numpy()


def _ticks(coords: Mapping[str, Sequence[Any]], dim: str, size: int) -> list[str]:
    ticks = coords.get(dim, range(size))
    if len(ticks) != size:
        raise ValueError(f"coords has {len(ticks)} labels for {dim!r}, whose size is {size}.")
    return [str(tick) for tick in ticks]


def _figures(columns: Tensor, num_chains: int | None, ends: float = 0.05) -> np.ndarray:
    """A row for each column of draws, in the order of the header."""
    sd = columns.std(0, correction=int(len(columns) > 1))
    figures = [columns.mean(0), sd, *np.quantile(columns.numpy(), [ends, 0.5, 1 - ends], axis=0)]
    if num_chains:
        r_hat, size = _mixing(columns, num_chains)
        figures += [size.clamp(max=len(columns)), r_hat]
    return np.stack(figures, axis=-1)


def _cells(row: np.ndarray) -> list[str]:
    cells = [_rounded(value, row[1]) for value in row[:5]]
    if len(row) == len(cells):
        return cells
    size, r_hat = row[5:]
    return cells + (["-", "-"] if np.isnan(size) else [f"{size:.0f}", f"{r_hat:.3f}"])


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
    """Round to two or three digits of the standard deviation."""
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
