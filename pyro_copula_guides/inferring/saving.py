"""Write a result as tensors and plain values, and recognise the model and data that it is for."""

import math
import os
import tempfile
import zipfile
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import torch
from pyro import poutine

from ..density.vectorized import count_draws, pick
from ..devices import precise_sum, seeded
from ..guides import AutoStructuredCopula
from ..model.minibatches import AllRows
from ..model.sites import Values, is_latent, sample_sites, scaled_log_prob, validation

_KIND, _FORMAT = "pyro_copula_guides.InferResult", 1
#: A change to the model or data can leave the density at one draw as it was, but hardly at three.
_DRAWS_COMPARED = 3


class Resumption(NamedTuple):
    """What ``infer`` takes from an earlier result."""

    guide_state: dict[str, Any]
    #: Whether chains have run with this guide, on the same model and data.
    is_fitted: bool
    #: Whether they passed, and the search found no other mode.
    has_one_mode: bool
    search_notes: list[str]
    search_scope: str

    def load_into(self, guide: AutoStructuredCopula) -> bool:
        """Whether the state fits the guide's sites."""
        try:
            guide.load_state_dict(self.guide_state)
        except (RuntimeError, ValueError):
            return False
        return True


@torch.no_grad()
def fingerprint(run_model: Callable[[], Any], samples: Values) -> list[float]:
    """The log density at a few draws, which is NaN if they do not fit the model's sites."""
    found = [math.nan] * min(_DRAWS_COMPARED, count_draws(samples))
    with suppress(Exception), poutine.block(), seeded(0), validation(False):
        for index in range(len(found)):
            model = poutine.condition(AllRows()(run_model), pick(samples, index))
            sites = sample_sites(trace := poutine.trace(model).get_trace())
            if samples.keys() <= trace.nodes.keys() and not any(map(is_latent, sites)):
                found[index] = sum(float(precise_sum(scaled_log_prob(site))) for site in sites)
    return found


def is_same(now: list[float], then: list[float] | None) -> bool:
    """Up to the rounding of float32, which differs between machines."""
    return then is not None and all(
        math.isclose(a, b, rel_tol=1e-6, abs_tol=1e-4) for a, b in zip(now, then, strict=True)
    )


def write(contents: dict[str, Any], path: str | os.PathLike[str]) -> None:
    """An older file is replaced only once the new one is whole."""
    path = Path(path)
    if not path.parent.is_dir():
        raise FileNotFoundError(f"path lies in {str(path.parent)!r}, which is not a folder.")
    with tempfile.TemporaryDirectory(dir=path.parent) as folder:
        draft = Path(folder, "result.pt")
        torch.save(contents | {"kind": _KIND, "format": _FORMAT}, draft)
        draft.replace(path)


def _on_its_device_or_the_cpu(storage: Any, location: str) -> Any:
    try:
        return torch.serialization.default_restore_location(storage, location)
    except RuntimeError:  # this machine has no such device
        return storage


def read(path: str | os.PathLike[str]) -> dict[str, Any]:
    with Path(path).open("rb") as file:
        try:
            if damaged := zipfile.ZipFile(file).testzip():  # torch never reads its checksums
                raise zipfile.BadZipFile(damaged)
            file.seek(0)
            contents = torch.load(file, _on_its_device_or_the_cpu, weights_only=True)
        except Exception as error:
            raise ValueError(
                f"path {str(path)!r} is cut off or damaged, or InferResult.save did not write it."
            ) from error
    if not (isinstance(contents, dict) and contents.pop("kind", None) == _KIND):
        raise ValueError(f"path {str(path)!r} was not written by InferResult.save.")
    if (number := contents.pop("format")) > _FORMAT:
        raise ValueError(f"path {str(path)!r} has format {number}. Upgrade pyro-copula-guides.")
    return contents
