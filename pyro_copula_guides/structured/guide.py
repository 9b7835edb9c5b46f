"""The guide for hierarchies and time series."""

import math
from collections.abc import Callable, Sequence
from typing import Any, Literal

import pyro
import torch
from pyro import poutine
from torch.distributions import ComposeTransform, Transform

from ..core.distributions.copula import CopulaTransport
from ..core.guides.base import CopulaGuide
from ..core.guides.mixing import Rank, Tensors, resolve_rank
from ..core.guides.plates import batch_size_of, find_row_plates, plates_by_name, predicted_model
from ..core.guides.saving import Signature
from ..core.model.layout import Layout
from ..core.model.minibatches import RowLog, Rows
from ..core.model.prototype import init_to_typical
from ..core.model.sites import Values, unblocked
from ..tool_calls import is_in_a_tool
from ..util.devices import own_random_state, seeded
from ..util.limits import LIMITS
from ..util.work import Budget
from .distribution import RegressionTransport, StructuredDistribution
from .family import StructuredFamily
from .find import find_structure, no_structure
from .structure import Structure

#: Under SVI, Adam's jitter in the regression adds up over the latents and pins the globals, so its
#: weights are scaled by the first over the root of the latents' number. Version 0.2 had the second.
_WEIGHT_REACH, _FIRST_WEIGHT_REACH = 0.6, 2.0
#: In a user's own loop, finding the structure may take this many of the warm start's seconds.
_STRUCTURE_SECONDS = 3.2


class AutoStructuredCopula(CopulaGuide):
    """A guide in which each latent's location and spread can follow other latents.

    From the model's log density it finds the globals, which are the few latents that all others
    depend on, and each other latent's neighbours. Use it for hierarchies, time series, splines
    and sparse regressions, and for latents inside a subsampled plate::

        guide = AutoStructuredCopula(model)
        fit(model, guide, data)
        print(guide.structure)

    :param rank: As in :class:`AutoGaussianCopula`. By default only the globals are correlated,
        unless the neighbours leave some dependence out.
    :param global_sites: The names of the sites that all others follow; by default they are found.

    :class:`~pyro_copula_guides.guides.CopulaGuide` has the other arguments, and the methods.
    """

    base_name = "structured"
    _calls_per_step = 330
    _finds_links = True

    def __init__(
        self,
        model: Callable[..., Any],
        init_loc_fn: Callable[..., Any] = init_to_typical,
        init_scale: float | None = None,
        rank: Rank | None = None,
        *,
        transform: str = "yeo_johnson",
        gradient: Literal["path", "total"] = "path",
        global_sites: Sequence[str] | None = None,
        create_plates: Callable[..., Any] | None = None,
        warm_start: bool | None = None,
    ) -> None:
        is_list = isinstance(global_sites, list | tuple | set | frozenset)
        if global_sites is not None and not (
            is_list and all(isinstance(n, str) for n in global_sites)
        ):
            raise ValueError(f"global_sites must be a list of names, but got {global_sites!r}.")
        super().__init__(
            model, init_loc_fn, init_scale, rank, transform, gradient, warm_start, create_plates
        )
        self.global_sites = None if global_sites is None else sorted(set(global_sites))
        self._requested_rank = self.rank

    @property
    def structure(self) -> Structure:
        """Which sites are global, and how the others are linked."""
        if self._signature is None:
            self._ensure_setup()
        assert self._signature is not None
        return Structure.from_lists(self._signature["structure"])

    def set_up_unlinked(self, *args: Any, **kwargs: Any) -> None:
        """Meet the model as ``set_up_apart`` does, but spend no time on finding its structure."""
        self._finds_links = False
        self.set_up_apart(*args, **kwargs)

    def _signature_for(self, saved: Signature) -> Signature:
        structure = Structure.from_lists(saved["structure"])
        rank, correlated = self._requested_rank, len(structure.shared.order)
        if rank is None and structure.complete:
            correlated = structure.num_globals
        if rank is None and correlated <= LIMITS.max_dense:
            rank = "full"
        return {
            "base": self.base_name,
            "transform": self.transform,
            "rank": resolve_rank(rank, correlated) if correlated else 0,
            "correlated": correlated,
            "global_sites": structure.global_sites
            if self.global_sites is None
            else self.global_sites,
            "sites": saved["sites"],
            "structure": saved["structure"],
            "weight_reach": saved.get("weight_reach", _FIRST_WEIGHT_REACH),
        }

    def _set_up(self, prototype: poutine.Trace, rows: RowLog, args: Any, kwargs: Any) -> Layout:
        owner = self.owner
        with seeded(0), poutine.block():
            created = plates_by_name(owner.create_plates, *args, **kwargs)
        plates = find_row_plates(prototype, rows, created)
        layout, saved = Layout(prototype, plates), self._saved_signature() or {}
        indices = rows.indices | {name: each.indices for name, each in created.items()}
        run_model = self.model_on(unblocked(owner.model), args, kwargs)

        def find() -> Structure:
            if not self._finds_links:
                return no_structure(layout.with_rows(indices))
            seconds = _STRUCTURE_SECONDS
            with Budget(math.inf if is_in_a_tool() else seconds, "find structure") as budget:
                with budget.stopping_at(1.0):
                    found = find_structure(
                        run_model, layout, indices, init_to_typical, self.global_sites
                    )
                self.set_up_cost = min(budget.spent, seconds)
            return found

        if saved.get("sites") != layout.outline() or saved.get("base") != self.base_name:
            saved = {"structure": find().as_lists(), "weight_reach": _WEIGHT_REACH}
        elif self._resumes_another_guide() and not Structure.from_lists(saved["structure"]).covers(
            find()
        ):
            raise ValueError(
                f"'{self._pyro_name}.loc' in Pyro's param store belongs to another guide or model: "
                "it links the latents in another way. Call pyro.clear_param_store() first."
            )
        signature = self._signature_for(saved | {"sites": layout.outline()})
        family = _family(signature, prototype)
        if unknown := [plate for plate in plates if plate not in family.layout.num_rows]:
            raise ValueError(
                f"The saved guide was built without subsampling plate {unknown[0]!r}. Call it "
                "with all of the rows, or call pyro.clear_param_store() and build a new guide."
            )
        self._create_parameters(
            family.initial_tensors(layout.start(), self._init_scale), signature, prototype
        )
        self.family, self.rank = family, signature["rank"]
        return family.layout

    def initial_tensors(self) -> Tensors:
        return self.family.initial_tensors(self._layout.start(), self._init_scale)

    def _attributes(self) -> dict[str, Any]:
        return {key: value for key, value in super()._attributes().items() if key != "family"}

    def _restore_layout(self) -> Layout:
        assert self._signature is not None
        self.family = _family(self._signature, self.prototype_trace)
        self.rank = self._signature["rank"]
        return self.family.layout

    def distribution(self, tensors: Tensors, rows: Rows | None = None) -> StructuredDistribution:
        tensors = self.family.completed(tensors)
        batch = self.family.minibatch(tensors["loc"], rows or {})
        return self.family.distribution(self.family.select(tensors, batch), batch, self.gradient)

    def _sample_sites(self, *args: Any, **kwargs: Any) -> Values:
        plates = self._created_plates(*args, **kwargs)
        if not self._layout.num_rows:
            return self._layout.sample_sites(self.sample_latent(*args, **kwargs))
        row_plates, rows = {}, {}
        for name, size in self._layout.num_rows.items():
            row_plates[name] = plate = plates.get(name) or self._own_plate(name, args, kwargs)
            rows[name] = index = torch.as_tensor(plate.indices)
            if (
                not torch.jit.is_tracing()
                and not 0 <= index.min() <= index.max() < size == plate.size
            ):
                raise ValueError(
                    f"create_plates must give plate {name!r} rows from 0 to {size - 1}."
                )
        if not torch.is_grad_enabled():
            self._check_rows_for_predictive(rows, plates, args, kwargs)
        self._sync_store(write=True)
        latent = self._sample_vector(
            lambda: self.distribution(self._tensors(), rows), args, kwargs, is_whole=False
        )
        return self.family.arranged(rows, latent.device)[0].sample_sites(latent, row_plates)

    def _check_rows_for_predictive(self, rows: Rows, created: Any, args: Any, kwargs: Any) -> None:
        """Refuse rows that are picked at random under ``Predictive``.

        ``Predictive`` gives the model our draws, but lets it pick rows of its own.
        """
        subsampled = [
            name for name, index in rows.items() if len(index) < self._layout.num_rows[name]
        ]
        if not (subsampled and predicted_model() is not None):
            return
        with poutine.block(), own_random_state():
            again = plates_by_name(self.owner.create_plates, *args, **kwargs)
        for name in subsampled:
            if name not in created or not torch.equal(
                torch.as_tensor(again[name].indices), rows[name]
            ):
                raise ValueError(
                    f"Plate {name!r} picks its rows at random, so Predictive would give the model "
                    "the latents of other rows. Pass arguments that turn subsampling off, or use "
                    "draw(model, guide, ...).predict(...)."
                )

    def _own_plate(self, name: str, args: Any, kwargs: Any) -> Any:
        """Build the guide's plate for a call.

        Training keeps the first call's batch size. A prediction often turns subsampling off.
        """
        frame = self._layout.row_frames[name]
        batch_size = frame.size
        is_known = torch.is_grad_enabled() and frame.size < frame.full_size
        if (
            not is_known
            and (model := predicted_model() if self.model is None else self.model) is not None
        ):
            run_model = self.model_on(model, args, kwargs)
            batch_size = batch_size_of(name, run_model, self.prototype_trace)
        return pyro.plate(name, frame.full_size, batch_size, dim=frame.dim)

    def get_transform(self, *args: Any, **kwargs: Any) -> Transform:
        """The bijection through which ``NeuTraReparam`` samples."""
        posterior = self.get_posterior(*args, **kwargs)
        return ComposeTransform([CopulaTransport(posterior.copula), RegressionTransport(posterior)])


def _family(signature: Signature, prototype: poutine.Trace) -> StructuredFamily:
    structure = Structure.from_lists(signature["structure"])
    layout = Layout(prototype, [pattern.plate for pattern in structure.row_patterns])
    options = (signature[key] for key in ("transform", "rank", "correlated"))
    reach = signature.get("weight_reach", _FIRST_WEIGHT_REACH)
    return StructuredFamily(structure, layout, *options, weight_reach=reach)
