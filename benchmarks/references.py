"""Reference margins for the hierarchies, and the score of a set of draws against them."""

import csv
import gzip
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from examples.download import cache_folder

LEVELS = np.arange(0.01, 1, 0.02)


class Margins(NamedTuple):
    """One site's, flattened: the quantiles are of shape (levels, margins)."""

    quantiles: np.ndarray
    sd: np.ndarray


Reference = dict[str, Margins]


def summarize(draws: dict[str, Tensor]) -> Reference:
    columns = {name: x.reshape(len(x), -1).double().numpy() for name, x in draws.items()}
    return {name: Margins(np.quantile(x, LEVELS, axis=0), x.std(0)) for name, x in columns.items()}


def stored_reference(name: str) -> Reference | None:
    """From ``*/NAME.csv.gz`` beside the data cache: site, index, sd, and q0.01 to q0.99."""
    paths = (cache_folder().parent / kind / f"{name}.csv.gz" for kind in ("hierarchies", "field"))
    if (path := next(filter(Path.exists, paths), None)) is None:
        return None
    with gzip.open(path, "rt") as file:
        rows = sorted(csv.DictReader(file), key=lambda row: int(row["index"]))
    keys, reference = ["sd", *(f"q{level:.2f}" for level in LEVELS)], {}
    for site in {row["site"] for row in rows}:
        table = np.array([[float(row[k]) for k in keys] for row in rows if row["site"] == site]).T
        reference[site] = Margins(table[1:], table[0])
    return reference


@cache
def reference_for(name: str) -> Reference:
    """The stored one, or else four long chains of NumPyro's NUTS."""
    if reference := stored_reference(name):
        return reference
    from .numpyro_hierarchies import reference_draws  # JAX is slow to import

    return summarize(reference_draws(name))


def worst_margin(draws: dict[str, Tensor], reference: Reference) -> float:
    """The largest Wasserstein-1 distance of any margin, in the reference's standard deviations."""
    own = summarize({name: torch.as_tensor(draws[name]).detach() for name in reference})
    gaps = [abs(own[n].quantiles - r.quantiles).mean(0) / r.sd for n, r in reference.items()]
    return float(np.concatenate(gaps).max())
