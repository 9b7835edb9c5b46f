"""Reference marginals, and the score of a set of draws against them."""

import csv
import gzip
import tempfile
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from examples.datasets import reference_posterior
from examples.download import cache_folder

from .common import SMALL

LEVELS = np.arange(0.01, 1, 0.02)


class Margins(NamedTuple):
    """One site's, flattened: the quantiles are of shape (levels, margins)."""

    quantiles: np.ndarray
    sd: np.ndarray
    #: Which of the site's entries they are.
    entries: list[int] | slice = slice(None)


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
        own = [row for row in rows if row["site"] == site]
        table = np.array([[float(row[key]) for key in keys] for row in own]).T
        reference[site] = Margins(table[1:], table[0], [int(row["index"]) for row in own])
    return reference


def _by_site(draws: dict[str, Tensor]) -> dict[str, Tensor]:
    """Stan names each entry, as in ``beta[1]``, and keeps the eight schools' effects centred."""
    sites: dict[str, list[Tensor]] = {}
    for name, column in draws.items():
        sites.setdefault(name.partition("[")[0], []).append(column)
    joined = {name: torch.stack(columns, -1) for name, columns in sites.items()}
    if "tau" in joined:
        joined["z"] = (joined.pop("theta") - joined["mu"]) / joined["tau"]
    return joined


@cache
def reference_for(name: str) -> Reference:
    """posteriordb's or a stored one, or else four long chains of NumPyro's NUTS."""
    if name in SMALL:
        return summarize(_by_site(reference_posterior(SMALL[name])[1]))
    if reference := stored_reference(name):
        return reference
    path = Path(tempfile.gettempdir(), f"pyro-copula-guides-{name}-reference.pt")
    if not path.exists():
        from .numpyro_nuts import reference_draws  # JAX is slow to import

        torch.save(reference_draws(name), path)
    return summarize(torch.load(path))


def site_errors(draws: dict[str, Tensor], reference: Reference) -> dict[str, float]:
    """Each site's largest Wasserstein-1 distance, in the reference's standard deviations."""
    own = summarize({name: torch.as_tensor(draws[name]).detach() for name in reference})
    return {
        name: float((abs(own[name].quantiles[:, index] - quantiles).mean(0) / sd).max())
        for name, (quantiles, sd, index) in reference.items()
    }


def worst_tail(draws: dict[str, Tensor], reference: Reference) -> float:
    """Give the largest error of a 3% or 97% quantile, which are the stored ones nearest to 2.5%."""
    own = summarize({name: torch.as_tensor(draws[name]).detach() for name in reference})
    return max(
        float((abs(own[name].quantiles[:, index] - quantiles)[[1, -2]] / sd).max())
        for name, (quantiles, sd, index) in reference.items()
    )


def worst_margin(draws: dict[str, Tensor], reference: Reference) -> float:
    return max(site_errors(draws, reference).values())
