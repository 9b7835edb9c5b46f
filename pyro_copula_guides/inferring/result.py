"""What ``infer`` returns, and its file, which recognises the model and data that it is for."""

import math
import os
import tempfile
import warnings
import zipfile
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, fields, replace
from functools import partial, reduce
from pathlib import Path
from typing import Any, NamedTuple, Self

import pyro
import torch
from pyro import poutine
from pyro.poutine.condition_messenger import ConditionMessenger
from pyro.poutine.do_messenger import DoMessenger
from torch import Tensor

from ..core.guides.saving import name_apart
from ..core.model.handlers import with_parameters
from ..core.model.minibatches import AllRows
from ..core.model.sites import (
    Values,
    is_latent,
    probing,
    sample_sites,
    scaled_log_prob,
    validation,
    without_handlers,
)
from ..density.fixed_bounds import FixedBounds
from ..density.vectorized import count_draws, pick
from ..draws.result import Draws
from ..draws.rows import sites_at
from ..refining.refine import RefineResult
from ..structured.guide import AutoStructuredCopula
from ..util.devices import precise_sum
from ..util.numerics import agree
from .prepared import blank_guide

_KIND, _FORMAT = "pyro_copula_guides.InferResult", 1
#: A change to the model or data can leave the density at one draw as it was, but hardly at three.
_DRAWS_COMPARED = 3
#: The handlers that a file can hold, by its names for them.
_FIXING = {"condition": ConditionMessenger, "do": DoMessenger}


class Resumption(NamedTuple):
    """What ``infer`` takes from an earlier result."""

    samples: Values
    #: None if its guide has yet to be fitted.
    guide_state: dict[str, Any] | None
    #: Whether chains have run with this guide, on the same model and data.
    is_fitted: bool
    #: Whether they passed, and the search found no other mode.
    has_one_mode: bool
    search_scope: str

    def load_into(self, guide: AutoStructuredCopula) -> bool:
        """Whether the state fits the guide's sites."""
        if self.guide_state is None:
            return False
        try:
            with pyro.get_param_store().scope():  # loading would list it there
                guide.load_state_dict(self.guide_state)
        except (RuntimeError, ValueError):
            return False
        return True


@torch.no_grad()
def fingerprint(run_model: Callable[[], Any], samples: Values) -> list[float]:
    """The log density at a few draws, which is NaN if they do not fit the model's sites."""
    found = [math.nan] * min(_DRAWS_COMPARED, count_draws(samples))
    with suppress(Exception), probing():
        for index in range(len(found)):
            model = poutine.condition(AllRows()(run_model), pick(samples, index))
            sites = sample_sites(trace := poutine.trace(model).get_trace())
            if samples.keys() <= trace.nodes.keys() and not any(map(is_latent, sites)):
                found[index] = sum(float(precise_sum(scaled_log_prob(site))) for site in sites)
    return found


def is_same(now: list[float], then: list[float] | None) -> bool:
    """Compare up to the rounding of float32, which differs between machines."""
    return then is not None and all(
        math.isclose(a, b, rel_tol=1e-6, abs_tol=1e-4) for a, b in zip(now, then, strict=True)
    )


def write_result(contents: dict[str, Any], path: str | os.PathLike[str]) -> None:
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


def read_result(path: str | os.PathLike[str]) -> dict[str, Any]:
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


class PosteriorMode(NamedTuple):
    """Describes one mode of the posterior."""

    #: Of the posterior's mass.
    share: float
    #: Of each continuous latent, within this mode.
    median: dict[str, Tensor]


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class InferResult(RefineResult):
    """What :func:`infer` returns. Print it for the verdict and a table by site.

    It has the members of :class:`RefineResult` and :class:`Draws` too.
    Its ``samples`` include discrete latents.
    """

    #: The modes that matter, heaviest first.
    modes: tuple[PosteriorMode, ...]
    #: The log of the model's marginal likelihood, over all of those modes, and its standard
    #: error. Relabelled copies are included. With approximate draws it is the ELBO.
    log_evidence: float
    log_evidence_se: float = math.nan
    #: A guide with a brief fit in the heaviest mode. If the chains needed none, that fit runs when
    #: you first ask for the guide or for ``guide_error``, or save the result.
    guide: AutoStructuredCopula
    #: Whether the draws are the guide's own, because no chains were run.
    approximate: bool = False
    #: The model's log density at a few draws. By this, ``load`` and ``resume`` recognise the model
    #: and its data.
    fingerprint: list[float] | None = None

    def with_later_guide(self, fit: Callable[..., tuple[Any, Values]]) -> "InferResult":
        """Give a copy that calls ``fit`` for its guide and ``guide_error`` when they are needed."""
        twin = replace(self)
        del vars(twin)["guide"], vars(twin)["guide_error"]
        vars(twin)["_fit_guide"] = fit
        return twin

    @property
    def has_fitted_guide(self) -> bool:
        """Whether ``guide`` is there without a wait."""
        return "_fit_guide" not in vars(self)

    def _fit_guide_now(self) -> None:
        if not self.has_fitted_guide:
            guide, error = vars(self)["_fit_guide"](self.arguments)
            vars(self).update(guide=guide, guide_error=error)
            vars(self).pop("_fit_guide", None)

    def __getattr__(self, name: str) -> Any:
        if name in ("guide", "guide_error"):
            self._fit_guide_now()
        return object.__getattribute__(self, name)

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        self._fit_guide_now()
        return super().__deepcopy__(memo)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a file of tensors and plain values. It holds ``arguments``, and so your data."""
        contents = {field.name: getattr(self, field.name) for field in fields(self)}
        contents |= {
            "model": _name_of(self.model),
            "modes": [tuple(mode) for mode in self.modes],
            "guide": dict(self.guide.state_dict()),
            "guide_sites": [site.name for site in self.guide.layout.sites],
        }
        fixing = [(kind, each.data) for each in self.handlers for kind in _kinds_of(each)]
        contents["handlers"] = [(kind, _as_tensors(data)) for kind, data in fixing]
        if self.arguments and self.model is not None:
            # Other handlers, and a loader's way of joining batches, cannot be saved.
            reopened = replace(self, handlers=_handlers_from(contents["handlers"]))
            contents["fingerprint"] = _fingerprint_on(reopened, self.model, *self.arguments)
        write_result(contents, path)

    @classmethod
    @torch.no_grad()
    def load(cls, path: str | os.PathLike[str], model: Callable[..., Any]) -> "InferResult":
        """Open what :meth:`save` wrote, for the same model.

        If the model's arguments were not all tensors and plain values, only its name is checked,
        and ``guide`` needs the arguments at its first use.
        """
        saved = read_result(path)
        model = model.fn if isinstance(model, FixedBounds) else model
        is_old, handlers = "handlers" not in saved, _handlers_from(saved.get("handlers", []))
        guide = blank_guide(
            _inside(handlers, model), list(saved["samples"]), saved.pop("guide_sites")
        )
        name_apart(guide)
        with pyro.get_param_store().scope():  # loading would list it there
            guide.to(saved["guide"]["loc"].dtype).load_state_dict(saved["guide"])
        modes = tuple(PosteriorMode(*mode) for mode in saved["modes"])
        opened: dict[str, Any] = {"model": model, "guide": guide, "modes": modes}
        opened["handlers"] = handlers
        result = cls(**saved | opened)
        is_known = result.arguments and math.isfinite(sum(result.fingerprint or [math.nan]))
        args, kwargs = result.arguments or ((), {})
        is_same_model = _name_of(model) == saved["model"]
        if is_known and not is_same(
            _fingerprint_on(result, model, args, kwargs), result.fingerprint
        ):
            is_same_model &= is_old and _was_handled(result, partial(model, *args, **kwargs))
        elif is_known:
            is_same_model = True
        if not is_same_model:
            raise ValueError(
                f"path {str(path)!r} holds a result for another model, named {saved['model']!r}, "
                "or that model has changed. Pass the model that infer was given."
            )
        if result.arguments:
            with validation(False):
                guide.set_up_apart(*args, **kwargs)
        return result

    def _verdict(self) -> list[str]:
        count = len(next(iter(self.samples.values())))
        if self.approximate:
            lines = [
                f"Approximate: {count} draws from a guide, whose ELBO is {self.log_evidence:.2f}."
            ]
        else:
            lines = [
                f"{'Converged' if self.converged else 'Not converged'}: {count} draws from "
                f"{self.num_chains} chains, with {self.divergences} divergences.",
                f"The largest R-hat is {self.r_hat:.3f}, and the smallest effective sample size is "
                f"{self.effective_sample_size:.0f}.",
                f"The log evidence is {self.log_evidence:.2f} +/- {self.log_evidence_se:.2f}.",
            ]
        if len(self.modes) > 1:
            shares = ", ".join(f"{mode.share:.1%}" for mode in self.modes)
            lines.append(f"There are {len(self.modes)} modes, which hold {shares} of the mass.")
        return lines + self._remarks()

    def _chains(self) -> int | None:
        return None if self.approximate else self.num_chains

    def __repr__(self) -> str:
        return Draws.__repr__(self)

    def __getstate__(self) -> dict[str, Any]:
        """Pickle it with the data, which its guide needs."""
        self._fit_guide_now()
        return super().__getstate__() | {"arguments": self.arguments}


def approximate_fields(
    guide: AutoStructuredCopula,
    samples: dict[str, Tensor],
    centre: dict[str, Tensor],
    elbo: float,
) -> dict[str, Any]:
    """Give the fields of a result whose draws are only a guide's."""
    problem = "These draws are approximate: they come from a fitted guide, and are unchecked."
    return {
        "samples": samples,
        "converged": False,
        "r_hat": math.nan,
        "effective_sample_size": math.nan,
        "divergences": 0,
        "guide_error": {},
        "num_chains": 1,
        "sample_stats": {},
        "problems": (problem,),
        "modes": (PosteriorMode(1.0, centre),),
        "log_evidence": elbo,
        "guide": guide,
        "approximate": True,
    }


def is_result_of(result: InferResult, model: Callable[..., Any], args: Any, kwargs: Any) -> bool:
    with with_parameters(model, result.parameters or {}) as fitted:
        now = fingerprint(partial(fitted, *args, **kwargs), result.samples)
    return is_same(now, result.fingerprint)


def _fingerprint_on(result: InferResult, model: Any, args: Any, kwargs: Any) -> list[float]:
    with with_parameters(_inside(result.handlers, model), result.parameters or {}) as fitted:
        return fingerprint(partial(fitted, *args, **kwargs), result.samples)


def _was_handled(result: InferResult, run_model: Callable[[], Any]) -> bool:
    """Whether handlers that version 0.5 did not save explain why its fingerprint differs."""
    with with_parameters(run_model, result.parameters or {}) as fitted:
        sites = sites_at(fitted, pick(result.samples, 0))
        names = [site["name"] for site in sites if is_latent(site)]
        if fixed := [name for name in names if name not in result.samples]:
            warnings.warn(
                f"This file does not hold the values at which {fixed} were fixed. Predict inside "
                "the same poutine.condition.",
                stacklevel=4,
            )
            return len(names) - len(fixed) == len(result.samples)
        # One scale on all of the data must account for the difference at each draw.
        data = [site["name"] for site in sites if not is_latent(site)]
        with_data, without = (
            torch.tensor(fingerprint(each, result.samples), dtype=torch.float64, device="cpu")
            for each in (fitted, poutine.block(fitted, hide=data))
        )
    scales = (without.new_tensor(result.fingerprint) - without) / (with_data - without)
    return bool(scales.min() > 0) and agree(scales, scales[:1].expand_as(scales), 1e-5, 0.0)


def _kinds_of(handler: Any) -> list[str]:
    return [kind for kind, known in _FIXING.items() if type(handler) is known]


def _as_tensors(data: Any) -> Values:
    if isinstance(data, poutine.Trace):
        data = {site["name"]: site["value"] for site in sample_sites(data)}
    return {name: torch.as_tensor(value).detach() for name, value in data.items()}


def _handlers_from(saved: list[tuple[str, Values]]) -> tuple[Any, ...]:
    return tuple(_FIXING[kind](data) for kind, data in saved)


def _inside(handlers: Sequence[Any], model: Callable[..., Any]) -> Callable[..., Any]:
    return reduce(lambda inner, handler: handler(inner), handlers, model)


def _name_of(model: Any) -> str:
    model = without_handlers(model)
    model = model.func if isinstance(model, partial) else model
    return getattr(model, "__name__", type(model).__name__)
