"""``draw``, and its result, which is the base of those of ``refine`` and ``infer``."""

import copy
import html
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Self

import torch
from torch import Tensor
from torch.utils._pytree import tree_map_only

from ..core.model.handlers import with_parameters
from ..core.model.minibatches import AllRows
from ..core.model.roles import Role, role_of, whole_of
from ..core.model.sites import Site, Values, is_subsampled, plate_axes, unwrap, validation
from ..density.discrete import MarkDiscrete, check_sum, draw_discrete
from ..density.idle import HideIdle, idle_latents
from ..density.inspection import InspectedModel
from ..density.vectorized import collect, count_draws, pick
from ..fitting.calls import Call
from ..fitting.guide import Sampler, prepare
from ..sampling.settings import SIZE
from ..tool_calls import enclosing_handlers, inside_handlers, shares_keywords
from ..util.arguments import (
    check_callable,
    check_count,
    check_memory,
    pickled_if_possible,
    unpickled_if_possible,
    with_seed,
)
from ..util.devices import seeded
from .choice import Choice
from .digest import CallDigest, Match, digest_of, match
from .predict import predict
from .rows import sites_at
from .score import log_predictive
from .simulate import draw_prior, simulate
from .table import as_frame, as_html, as_text, entry_labels, summarise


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

    #: The handlers that stood around the call that made it, such as ``poutine.condition``.
    handlers: tuple[Any, ...] = field(default=(), kw_only=True)
    #: Checksums by which that call is recognised. They do not give its data away.
    call: CallDigest | None = field(default=None, kw_only=True)
    #: For each site that fills in missing data, the entries that nothing uses.
    unused: dict[str, Tensor] | None = field(default=None, kw_only=True)
    #: The sites that the guide left out, as nothing depends on them. They were simulated.
    simulated: tuple[str, ...] = field(default=(), kw_only=True)

    def summary(
        self,
        coords: Mapping[str, Sequence[Any]] | None = None,
        sites: Sequence[str] | None = None,
        interval: float = 0.9,
    ) -> Any:
        """A pandas table with a row for each entry of each latent and deterministic site.

        Entries that are constant or that nothing uses are left out. For chains it has effective
        sample sizes and R-hats, worked out as the verdict's are, and the effective size for the
        ends of the interval.

        :param coords: Labels by plate name, or by ``NAME_dim_0`` and so on for other dimensions.
        :param sites: The only sites to list.
        :param interval: The mass between the two quantiles that stand beside the median.
        """
        draws = self._all_draws()
        names = list(draws) if sites is None else [sites] if isinstance(sites, str) else sites
        if unknown := [name for name in names if name not in draws]:
            raise ValueError(f"sites has {unknown}, but the sites are {list(draws)}.")
        if not (isinstance(interval, float) and 0 < interval < 1):
            raise ValueError(f"interval must lie between 0 and 1, but got {interval!r}.")
        labels = entry_labels(draws, self.plates or {}, coords or {})
        return as_frame(
            {n: draws[n] for n in names}, self._listed(), labels, self._chains(), interval
        )

    @shares_keywords
    def predict(
        self,
        *args: Any,
        from_prior: bool | Sequence[str] = False,
        new_groups: bool = False,
        same_rows: bool = False,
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

        A latent that has a value for each row keeps its draws only if you pass the inputs that it
        was drawn for, with or without the observations. On other data, imputations, rows' classes
        and the states of a sequence are drawn anew. For any other such latent, you must say
        whether the rows are the same or new.

        :param args: Passed to the model, as are ``kwargs``.
        :param from_prior: The latents to draw whole from their prior given the rest. ``True``
            stands for all that have a value for each row, or whose shape no longer fits.
        :param new_groups: Whether a plate may have grown. Its first rows then keep their
            posterior, and only the added ones are drawn from their prior.
        :param same_rows: Whether these are other data on the very rows that were fitted.
        :param num_samples: The number of draws; by default that of ``samples``, which are used
            again if you ask for more.
        :param seed: As in :func:`infer`.
        :param return_sites: As in Pyro's ``Predictive``, the only sites to give. ``"_RETURN"``
            stands for the tensor that the model returns.
        """
        with self._model_on(args, kwargs) as (run_model, found):
            choice = Choice(from_prior, new_groups, same_rows, num_samples, seed, found)
            return predict(run_model, self._latents(), choice, list(self.simulated), return_sites)

    @shares_keywords
    def log_predictive(
        self,
        *args: Any,
        from_prior: bool | Sequence[str] = False,
        new_groups: bool = False,
        same_rows: bool = False,
        num_samples: int | None = None,
        seed: int | None = None,
        **kwargs: Any,
    ) -> dict[str, Tensor]:
        """Give each observed site's log density in each row, averaged over the draws.

        On held-out data, its sum is a score by which to compare guides or models; higher is
        better. A masked row gives 0, and ``poutine.scale`` is left out. A factor in the rows'
        plate counts with them. A new row's own latents are summed or integrated out, and data that
        cannot be scored to within 0.05 nats a row are refused.
        The arguments are as for :meth:`predict`.
        """
        with self._model_on(args, kwargs) as (run_model, found):
            choice = Choice(from_prior, new_groups, same_rows, num_samples, seed, found)
            return log_predictive(run_model, self._latents(), choice, list(self.simulated))

    @contextmanager
    def _model_on(self, args: Any, kwargs: Any) -> Iterator[tuple[Callable[[], Any], Match]]:
        """Give the model on these arguments, and how they relate to those that were fitted."""
        if self.model is None:
            raise ValueError(
                "This result has no model that it can run, as after a pickle of a local function. "
                "Give it one with dataclasses.replace(result, model=model)."
            )
        with (
            with_parameters(self.model, self.parameters or {}) as model,
            inside_handlers(model, first=self.handlers) as handled,
        ):
            with torch.no_grad(), inside_handlers(model, first=self.handlers) as as_fitted:
                known, draw = self.call, pick(self._latents(), 0)
                if known is None and self.arguments:  # as in a result of an earlier version
                    known = digest_of(as_fitted, Call(*self.arguments), draw)
                found = match(as_fitted, Call(args, kwargs), draw, known)
            yield partial(handled, *args, **kwargs), found

    def _listed(self) -> dict[str, Tensor]:
        """Say which of each site's entries a table lists."""
        listed = {}
        for name, draws in self._all_draws().items():
            varies = (draws != draws[0]).any(0)
            # A point estimate, or a class that is certain, is a finding.
            is_finding = not varies.any() or torch.equal(draws, draws.long().to(draws.dtype))
            listed[name] = varies | (is_finding and name in self._latents())
            if name in (unused := self.unused or {}):
                listed[name] &= ~unused[name].to(draws.device)
        return listed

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
        return summarise(self._all_draws(), self._listed(), self._chains())

    def __repr__(self) -> str:
        return "\n".join([*self._verdict(), "", as_text(self._table())])

    def _repr_html_(self) -> str:
        verdict = "<br>".join(map(html.escape, self._verdict()))
        return f"<p>{verdict}</p>{as_html(self._table())}"

    def __getstate__(self) -> dict[str, Any]:
        """Pickle it without the data."""
        pickled = pickled_if_possible(self.handlers) and pickled_if_possible(self.model)
        lost = {"model": None, "arguments": None} | ({} if pickled else {"handlers": ()})
        return vars(self) | lost | {"_pickled_model": pickled}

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
    samples: Values, inspected: InspectedModel, model: Callable[..., Any], call: Call
) -> dict[str, Any]:
    """The fields that say what the sites are, and what the call was."""
    sites, found, run_model = {site["name"]: site for site in inspected.sites}, {}, call.of(model)
    masked_data = set(map(whole_of, inspected.sites))
    room = _MAX_DERIVED // count_draws(samples) // max(1, len(inspected.derived))
    wanted = [
        name
        for name in inspected.derived
        if name not in samples
        and sites[name]["value"].numel() <= room
        and name not in masked_data
        and not any(map(is_subsampled, sites[name]["cond_indep_stack"]))
    ]
    if wanted and not inspected.minibatched:
        try:
            with seeded(0):
                found = simulate(run_model, samples, samples, wanted)
        except Exception as error:  # the user's model must not cost them their draws
            warnings.warn(f"{wanted} are left out, as the model raised {error!r}.", stacklevel=2)
    plates = {name: plate_axes(sites[name]) for name in samples | found if name in sites}
    fields: dict[str, Any] = {"deterministic": found, "plates": plates}
    with suppress(Exception):  # the same fault has been reported above, or will be by predict
        # The model as it was written has the masks, which ``infer`` takes out of its own.
        written = sites_at(run_model, draw := pick(samples, 0))
        imputed = (s for s in written if role_of(s) is Role.IMPUTED and s["name"] in samples)
        fields["unused"] = {site["name"]: _unused(site) for site in imputed}
        fields["call"] = digest_of(model, call, draw)
    return fields | {"arguments": kept_arguments(*call)}


def _unused(site: Site) -> Tensor:
    (fn, used), value = unwrap(site), site["value"]
    used = torch.as_tensor(used, device=value.device)
    return ~used.reshape(used.shape + (1,) * fn.event_dim).expand(value.shape)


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


@shares_keywords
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

    :param model: A Pyro model.
    :param guide: Any guide, Pyro's own or one that you wrote, or ``None`` for the prior.
    :param args: Passed to the model and the guide, as are ``kwargs``.
    :param num_samples: The number of draws.
    :param seed: With a seed the draws repeat, and torch's random state is left as it was.
    """
    check_callable(model=model)
    check_count("num_samples", num_samples)
    check_memory(num_samples, 0)
    handlers, simulated = enclosing_handlers(), tuple[str, ...]()
    with with_seed(seed), inside_handlers(model, guide) as handled:
        whole = AllRows()(handled)
        run_model = partial(whole, *args, **kwargs)
        if guide is None:
            samples = draw_prior(run_model, num_samples)
            inspected = InspectedModel(run_model, pick(samples, 0))
        else:
            samples, inspected, simulated = _from_guide(whole, guide, args, kwargs, num_samples)
        return Draws(
            samples,
            model=model,
            parameters=inspected.parameter_values(),
            handlers=handlers,
            simulated=simulated,
            **describe(samples, inspected, whole, Call(args, kwargs)),
        )


def _from_guide(
    model: Callable[..., Any], guide: Any, args: Any, kwargs: Any, count: int
) -> tuple[Values, InspectedModel, tuple[str, ...]]:
    """The draws, the model's facts, and the sites that had to be simulated."""
    sampler = _whole_sampler(guide, args, kwargs)
    check_memory(count, sum(value.numel() for value in sampler.example.values()))
    idle = idle_latents(model, args, kwargs, sampler.example)
    marked = MarkDiscrete(given=sampler.example)(HideIdle(idle)(model))
    with validation(False), prepare(marked, args, kwargs, guide, sampler.example) as target:
        samples = collect((values for values, _ in sampler.chunks(count)), count)
        if target.enumerated:
            check_sum(target)
            samples |= draw_discrete(target, samples)
    samples = {s["name"]: samples[s["name"]] for s in target.sites if s["name"] in samples}
    if idle:
        samples |= simulate(partial(model, *args, **kwargs), samples, samples, idle)
    return samples, target, tuple(idle)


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
