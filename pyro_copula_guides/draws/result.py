"""``draw``, and its result, which is the base of those of ``refine`` and ``infer``."""

import copy
import html
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Self

import torch
from torch import Tensor
from torch.utils._pytree import tree_map_only

from ..arguments import (
    check_callable,
    check_count,
    check_memory,
    inside_handlers,
    model_keywords,
    pickled_if_possible,
    shares_keywords,
    tool_call,
    unpickled_if_possible,
    with_seed,
    yields_keywords,
)
from ..density.inspection import InspectedModel
from ..density.vectorized import concatenate, count_draws, pick
from ..devices import seeded
from ..discrete import MarkDiscrete, check_sum, draw_discrete
from ..fitting.guide import Sampler, prepare
from ..model.handlers import with_parameters
from ..model.minibatches import AllRows
from ..model.sites import Values, is_subsampled, plate_axes, validation
from ..settings import SIZE
from .predict import Choice, draw_prior, log_predictive, predict, simulate
from .table import as_frame, as_html, as_text, summarise


@dataclass(frozen=True, repr=False, eq=False)
class Draws:
    """What :func:`draw` returns. Print it for a table by site."""

    #: For each latent site, draws of shape ``(num_samples, *site_shape)``. Chains take turns.
    samples: dict[str, Tensor]
    model: Any = field(default=None, kw_only=True)
    #: The values of the model's own parameters with which the draws were made.
    parameters: dict[str, Tensor] | None = field(default=None, kw_only=True)
    #: Draws of the deterministic sites, unless they are huge or depend on a minibatch.
    deterministic: dict[str, Tensor] | None = field(default=None, kw_only=True)
    #: Draws of the enumerated sites, where ``samples`` leaves those out, as after ``refine``.
    enumerated: dict[str, Tensor] | None = field(default=None, kw_only=True)
    #: For each site, the axis of each of its plates.
    plates: dict[str, dict[str, int]] | None = field(default=None, kw_only=True)
    #: A copy of the model's arguments, if they are tensors and plain values.
    arguments: tuple[tuple[Any, ...], dict[str, Any]] | None = field(default=None, kw_only=True)

    def summary(self, coords: Mapping[str, Sequence[Any]] | None = None) -> Any:
        """A pandas table with a row for each entry of each latent and deterministic site.

        For chains it has effective sample sizes and R-hats, worked out as the verdict's are.

        :param coords: Labels by plate name, or by ``NAME_dim_0`` and so on for other dimensions.
        """
        return as_frame(self._all_draws(), self._chains(), self.plates or {}, coords or {})

    @yields_keywords
    def predict(
        self,
        *args: Any,
        from_prior: bool | Sequence[str] = False,
        new_groups: bool = False,
        num_samples: int | None = None,
        seed: int | None = None,
        return_sites: Sequence[str] = (),
        **kwargs: Any,
    ) -> dict[str, Tensor]:
        """Run the model at each draw, on new arguments, which may be of another size.

        You get draws of shape ``(num_samples, ...)`` for each site that is not taken from
        ``samples``. An observed site is drawn anew, whether or not you pass its data. The sites
        after it see the data that you pass, and not its new draws. To simulate forwards, as in a
        time series, pass ``None`` for the data. Handlers around the call, such as
        ``poutine.do``, apply to the model.

        :param args: Passed to the model, as are ``kwargs``.
        :param from_prior: The latents to draw whole from their prior given the rest. ``True``
            stands for all whose shape no longer fits.
        :param new_groups: Whether a plate may have grown. Its first rows then keep their
            posterior, and only the added ones are drawn from their prior.
        :param num_samples: The number of draws; by default that of ``samples``, which are used
            again if you ask for more.
        :param seed: As in :func:`infer`.
        :param return_sites: As in Pyro's ``Predictive``, the only sites to give. ``"_RETURN"``
            stands for the tensor that the model returns. A model that declares any of these
            options gets it instead.
        """
        choice = Choice(from_prior, new_groups, num_samples, seed)
        with self._model_on(args, kwargs) as run_model:
            return predict(run_model, self._latents(), choice, return_sites)

    @yields_keywords
    def log_predictive(
        self,
        *args: Any,
        from_prior: bool | Sequence[str] = False,
        new_groups: bool = False,
        num_samples: int | None = None,
        seed: int | None = None,
        **kwargs: Any,
    ) -> dict[str, Tensor]:
        """For each observed site, the log of each row's density, averaged over the draws.

        On held-out data, its sum is a score by which to compare guides or models; higher is
        better. A masked row gives 0, and ``poutine.scale`` is left out. A discrete latent that
        belongs to one row is summed out. The arguments are as for :meth:`predict`.
        """
        choice = Choice(from_prior, new_groups, num_samples, seed)
        with self._model_on(args, kwargs) as run_model:
            return log_predictive(run_model, self._latents(), choice)

    @contextmanager
    def _model_on(self, args: Any, kwargs: Any) -> Iterator[Callable[[], Any]]:
        if self.model is None:
            raise ValueError(
                "This result has no model that it can run, as after a pickle of a local function. "
                "Give it one with dataclasses.replace(result, model=model)."
            )
        with (
            tool_call(args, model_keywords(kwargs)) as (args, kwargs),
            with_parameters(self.model, self.parameters or {}) as model,
            inside_handlers(model) as handled,
        ):
            yield partial(handled, *args, **kwargs)

    def _latents(self) -> dict[str, Tensor]:
        return self.samples | (self.enumerated or {})

    def _all_draws(self) -> dict[str, Tensor]:
        return self._latents() | (self.deterministic or {})

    def _chains(self) -> int | None:
        return None

    def _verdict(self) -> list[str]:
        count = count_draws(self.samples)
        return [f"{count} independent draws. Nothing has compared them with the posterior."]

    def _table(self) -> list[list[str]]:
        return summarise(self._all_draws(), self._chains())

    def __repr__(self) -> str:
        return "\n".join([*self._verdict(), "", as_text(self._table())])

    def _repr_html_(self) -> str:
        verdict = "<br>".join(map(html.escape, self._verdict()))
        return f"<p>{verdict}</p>{as_html(self._table())}"

    def __getstate__(self) -> dict[str, Any]:
        """Without the data."""
        pickled = pickled_if_possible(self.model)
        return vars(self) | {"model": None, "arguments": None, "_pickled_model": pickled}

    def __setstate__(self, state: dict[str, Any]) -> None:
        model = unpickled_if_possible(state.pop("_pickled_model", None))
        vars(self).update(state if model is None else state | {"model": model})

    def __copy__(self) -> Self:
        return replace(self)

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return replace(self, **copy.deepcopy(vars(self), memo))


#: The most numbers to keep of deterministic sites, which are 128 MB in float32.
_MAX_DERIVED = 2**25


def describe(
    samples: Values, inspected: InspectedModel, run_model: Callable[[], Any]
) -> dict[str, Any]:
    """The fields ``deterministic`` and ``plates``."""
    sites, found = {site["name"]: site for site in inspected.sites}, {}
    room = _MAX_DERIVED // count_draws(samples) // max(1, len(inspected.derived))
    wanted = [
        name
        for name in inspected.derived
        if name not in samples
        and sites[name]["value"].numel() <= room
        and f"{name}_observed" not in sites  # with an obs_mask, it is the data
        and not any(map(is_subsampled, sites[name]["cond_indep_stack"]))
    ]
    if wanted and not inspected.minibatched:
        try:
            with seeded(0):
                found = simulate(run_model, samples, samples, wanted)
        except Exception as error:  # the user's model must not cost them their draws
            warnings.warn(f"{wanted} are left out, as the model raised {error!r}.", stacklevel=2)
    plates = {name: plate_axes(sites[name]) for name in samples | found if name in sites}
    return {"deterministic": found, "plates": plates}


def kept_arguments(args: Any, kwargs: Any) -> Any:
    """Copies, which later edits do not reach and which hold no more than a slice's own rows."""
    if not _is_plain((args, kwargs)):
        return None
    return tree_map_only(Tensor, lambda x: x.detach().clone(), (args, kwargs))


def _is_plain(value: Any) -> bool:
    """Whether ``torch.load`` opens it with ``weights_only=True``."""
    if type(value) in (list, tuple):
        return all(map(_is_plain, value))
    if type(value) is dict:
        return _is_plain(list(value.items()))
    if type(value) is Tensor:
        return value.grad_fn is None
    return type(value) in (bool, int, float, str, type(None))


@shares_keywords("num_samples", "seed")
@torch.no_grad()
def draw(
    model: Callable[..., Any],
    guide: Callable[..., Any] | None,
    *args: Any,
    num_samples: int = SIZE.num_samples,
    seed: int | None = None,
    **kwargs: Any,
) -> Draws:
    """Draw from a trained guide or from the prior, for a table, predictions and held-out scores.

    The draws are only as good as the guide, which :func:`diagnose` can judge. Discrete latents
    that the guide leaves out are drawn exactly, given the others.

    :param model: A Pyro model. If it declares one of the options below, it gets that keyword.
    :param guide: Any guide, Pyro's own or one that you wrote, or ``None`` for the prior.
    :param args: Passed to the model and the guide, as are ``kwargs``.
    :param num_samples: The number of draws.
    :param seed: With a seed the draws repeat, and torch's random state is left as it was.
    """
    check_callable(model=model)
    kwargs = model_keywords(kwargs)
    check_count("num_samples", num_samples)
    check_memory(num_samples, 0)
    with (
        with_seed(seed),
        inside_handlers(model, guide) as handled,
    ):
        whole = AllRows()(handled)
        run_model = partial(whole, *args, **kwargs)
        if guide is None:
            samples = draw_prior(run_model, num_samples)
            inspected = InspectedModel(run_model, pick(samples, 0))
        else:
            samples, inspected = _from_guide(whole, guide, args, kwargs, num_samples)
        return Draws(
            samples,
            model=model,
            parameters=inspected.parameter_values(),
            arguments=kept_arguments(args, kwargs),
            **describe(samples, inspected, run_model),
        )


def _from_guide(
    model: Callable[..., Any], guide: Any, args: Any, kwargs: Any, count: int
) -> tuple[Values, InspectedModel]:
    sampler = _whole_sampler(guide, args, kwargs)
    check_memory(count, sum(value.numel() for value in sampler.example.values()))
    marked = MarkDiscrete(given=sampler.example)(model)
    with validation(False), prepare(marked, args, kwargs, guide, sampler.example) as target:
        samples = concatenate([values for values, _ in sampler.chunks(count)])
        if target.enumerated:
            check_sum(target)
            samples |= draw_discrete(target, samples)
    return {s["name"]: samples[s["name"]] for s in target.sites if s["name"] in samples}, target


def _whole_sampler(guide: Any, args: Any, kwargs: Any) -> Sampler:
    """One that draws all rows of each site."""
    sampler = Sampler(guide, *args, **kwargs)
    if sampler.subsampled:
        sampler = Sampler(AllRows()(guide), *args, **kwargs)
    if sampler.subsampled:
        raise ValueError(
            f"The guide draws only some rows of site {sampler.subsampled[0]!r}. "
            "Pass arguments that turn subsampling off."
        )
    return sampler
