"""Integrate a row's own continuous latents out of its likelihood.

Draws of their prior seldom land where a precise observation needs them. So for each row and each
draw of the other latents, Newton's method finds their peak, and importance sampling starts there.
"""

import math
from collections.abc import Callable, Iterator
from functools import partial
from itertools import product
from typing import Any

import torch
from pyro import poutine
from pyro.distributions.util import scale_and_mask, sum_rightmost
from torch import Tensor
from torch.distributions import Independent

from ..core.model.handlers import SetLatents
from ..core.model.roles import Role, plates_of, role_of
from ..core.model.sites import Site, Values, rows_of, sample_sites, site_size
from ..core.model.supports import bijection, has_bijection
from ..density.discrete import support_of
from ..density.enumeration import exact_log_prob
from ..density.vectorized import Vectorized, count_draws, draw_counter, pick, sample_from, stack
from ..util.devices import precise
from ..util.numerics import chunk_sizes

#: Beyond this many latents in a row, few draws around one peak no longer give a precise answer.
MAX_IN_A_ROW = 16
#: Each class of a row takes an integral of its own.
MAX_CLASSES = 32
#: For each row: draws from the normal at the peak, from one this many times as wide, and from the
#: prior. The last two find what the first misses, such as a long tail or another peak.
_NEAR, _WIDE, _WIDENING, _OF_THE_PRIOR = 16, 8, 2.0, 8
#: Newton's method stops once no row has this many nats left to gain, or after this many steps. A
#: step that loses is quartered up to this many times.
_TOLERANCE, _MAX_STEPS, _MAX_CUTS = 0.01, 30, 5
#: In nats. This is the most that a row's log likelihood may vary between repeats, at one draw, if
#: each draw's is used and if they are averaged. At 1, a single point has all of the weight.
_MAX_NOISE = {False: 0.35, True: 0.7}


class NotIntegrableError(ValueError):
    """The draws for some rows count for too little."""


def integrals_for(
    run_model: Callable[[], Any],
    draw: Values,
    sites: list[Site],
    terms: dict[str, list[str]],
) -> list["RowIntegral"]:
    """Give one for each set of plates whose rows have continuous latents of their own.

    :param draw: One draw of all the latents that are not to be integrated out.
    :param sites: Of a run at that draw.
    :param terms: As ``likelihood_terms`` gives them.
    """
    free = [site for site in sites if not site["is_observed"] and site["name"] not in draw]
    found = []
    for plates in dict.fromkeys(plates_of(site) for site in sites if site["name"] in terms):
        data = [site for site in sites if site["name"] in terms and plates_of(site) == plates]
        rows = rows_of(data[0])
        latents = [site for site in free if plates_of(site) == plates]
        # A vector, or a site in a plate of its own, may have an entry for each row as well.
        latents = latents or [site for site in free if rows and _has_entries_for(rows, site)]
        discrete = [site for site in latents if site["fn"].has_enumerate_support]
        continuous = [site for site in latents if has_bijection(site["fn"].support)]
        is_plain = len(discrete) + len(continuous) == len(latents)
        is_plain &= all(rows_of(site) == rows for site in (*data, *discrete))
        is_plain &= all(_has_entries_for(rows, site) for site in continuous)
        if plates and continuous and is_plain:
            own, size = {s["name"]: terms[s["name"]] for s in data}, sum(map(site_size, sites))
            integral = RowIntegral(run_model, continuous, discrete, rows, own, size)
            found += [integral] if integral.separates(draw) else []
    return found


def _has_entries_for(rows: torch.Size, site: Site) -> bool:
    return _entrywise(site).batch_shape[: len(rows)] == rows


def _entrywise(site: Site) -> Any:
    """Give a site's distribution without its ``to_event``."""
    fn = site["fn"]
    while isinstance(fn, Independent):
        fn = fn.base_dist
    return fn


class RowIntegral:
    """Gives the log likelihood of each row at some draws of the other latents.

    Where a row has several observed sites, each is scored given the others.

    :param latents: The sites to integrate out, whose values begin with the shape ``rows``.
    :param discrete: The sites to sum out. Each of their joint values is a class.
    :param terms: For each observed site in those plates, the sites that make up its likelihood.
    :param size: Roughly how many numbers one run of the model holds.
    """

    def __init__(
        self,
        run_model: Callable[[], Any],
        latents: list[Site],
        discrete: list[Site],
        rows: torch.Size,
        terms: dict[str, list[str]],
        size: int,
    ) -> None:
        self.run_model, self.terms, self.rows = run_model, terms, rows
        self.names = [site["name"] for site in (*latents, *discrete)]
        self._continuous, self._discrete = self.names[: len(latents)], self.names[len(latents) :]
        self._supports = [support_of(site) for site in discrete]
        self._events = [
            bijection(site["fn"].support).inverse_shape(site["fn"].shape())[len(self.rows) :]
            for site in latents
        ]
        self._sizes = [math.prod(shape) for shape in self._events]
        self._numbers = size * (_NEAR + _WIDE + _OF_THE_PRIOR)
        self._densities, self._prior = Vectorized(self._at_one_draw), Vectorized(self._draw_one)
        #: Each row's sum of the estimates' variances, and the number of draws.
        self._variance: Any = 0.0
        self._count = 0

    def separates(self, draw: Values) -> bool:
        """Whether each row's latents bear on that row alone, and on no other site."""
        draws = next(self._in_each_class(stack([draw]) | draw_counter(1)))
        with torch.enable_grad():
            x = self._prior(draws, {})["x"].requires_grad_()
            found = self._densities(draws | {"_x": x}, {})
            total = sum((found[name] for name in self.terms), start=found["_prior"])
            numbers = torch.arange(total.numel(), device=x.device).view_as(total)
            for chosen in (numbers % 2 == 0, numbers % 2 == 1, numbers < total.numel() // 2):
                value = total[chosen].sum() + found["_others"].sum()
                (slope,) = torch.autograd.grad(value, x, retain_graph=True)
                if slope[~chosen].nan_to_num(0.0).any():
                    return False
        return True

    def __call__(self, draws: Values) -> Values:
        if sum(self._sizes) > MAX_IN_A_ROW:
            raise NotIntegrableError(
                f"each row has {sum(self._sizes)} latents in {self.names}, and at most "
                f"{MAX_IN_A_ROW} can be integrated out"
            )
        if math.prod(map(len, self._supports)) > MAX_CLASSES:
            raise NotIntegrableError(f"each row has over {MAX_CLASSES} classes in {self._discrete}")
        indices = torch.arange(count_draws(draws), device="cpu")
        pieces = [
            self._log_likelihoods(pick(draws, index))
            for index in indices.split(chunk_sizes(len(indices), self._numbers))
        ]
        return {name: torch.cat([piece[name] for piece in pieces]) for name in self.terms}

    def check(self, *, is_averaged: bool) -> None:
        """Refuse the estimates so far if the weights of some row's draws vary too much.

        :param is_averaged: Whether only their mean over the draws is used.
        """
        noise = (self._variance / self._count).sqrt().nan_to_num(math.inf)
        if noise.max() > _MAX_NOISE[is_averaged]:
            raise NotIntegrableError(
                f"the latents {self.names} cannot be integrated out of row "
                f"{int(noise.flatten().argmax())}, where they are far from normal"
            )

    def _in_each_class(self, draws: Values) -> Iterator[Values]:
        for values in product(*self._supports):
            whole = (x.expand(count_draws(draws), *self.rows, *x.shape) for x in values)
            yield draws | dict(zip(self._discrete, whole, strict=True))

    def _log_likelihoods(self, draws: Values) -> Values:
        by_class = [self._integral_given(each) for each in self._in_each_class(draws)]

        def log_integral(names: list[str]) -> Tensor:
            return torch.stack([integral(names) for integral in by_class]).logsumexp(0)

        whole = log_integral(list(self.terms))
        if len(self.terms) == 1:
            return dict.fromkeys(self.terms, whole)
        others = {name: [other for other in self.terms if other != name] for name in self.terms}
        return {name: whole - log_integral(others[name]) for name in others}

    def _integral_given(self, draws: Values) -> Callable[[list[str]], Tensor]:
        # The search has its own draws, or those that hit a second peak would always lead it there.
        repeated = self._repeated(draws, 2 * _OF_THE_PRIOR)
        starts, of_prior = self._prior(repeated, {})["x"].unflatten(0, (2, _OF_THE_PRIOR, -1))
        # All integrals share their noise, which then cancels between those that differ little.
        noise = torch.randn_like(of_prior[0].expand((_NEAR + _WIDE) // 2, *of_prior.shape[1:]))
        noise[_NEAR // 2 :] *= _WIDENING
        return partial(self._log_integral, draws, starts, of_prior, noise)

    def _log_integral(
        self, draws: Values, starts: Tensor, of_prior: Tensor, noise: Tensor, names: list[str]
    ) -> Tensor:
        """Give the log integral of the prior times the likelihood of the named sites."""
        peak, root = self._peak(draws, names, starts)
        steps = torch.linalg.solve_triangular(root.mT, noise.movedim(0, -1), upper=True)
        points = torch.cat([peak + steps.movedim(-1, 0), peak - steps.movedim(-1, 0), of_prior])
        prior, likelihood = self._on_many(draws, names, points)
        squares = (root.mT @ (points - peak).movedim(0, -1)).square().sum(-2).movedim(-1, 0)
        size = peak.shape[-1]
        height = root.diagonal(dim1=-2, dim2=-1).log().sum(-1) - size / 2 * math.log(2 * math.pi)
        near = height - squares / 2
        parts = [
            math.log(_NEAR) + near,
            math.log(_WIDE) + height - size * math.log(_WIDENING) - squares / (2 * _WIDENING**2),
            math.log(_OF_THE_PRIOR) + prior,
        ]
        mixture = torch.stack(parts).logsumexp(0)
        # The normal at the peak integrates to 1. Its own estimate cancels most of the noise.
        weights, control = (_or_impossible(x - mixture) for x in (prior + likelihood, near))
        is_flat = (likelihood == likelihood[0]).all(0)
        variance = (weights.softmax(0) - control.softmax(0)).square().sum(0).nan_to_num(0.0)
        self._variance = self._variance + precise(variance.masked_fill(is_flat, 0.0)).sum(0)
        self._count += len(peak)
        return likelihood[0].where(is_flat, weights.logsumexp(0) - control.logsumexp(0))

    def _peak(self, draws: Values, names: list[str], starts: Tensor) -> tuple[Tensor, Tensor]:
        """Each row's mode, and the Cholesky factor of the curvature there."""
        height, best = _or_impossible(sum(self._on_many(draws, names, starts))).max(0)
        x = starts.gather(0, best[None, ..., None].expand_as(starts[:1]))[0]
        of_prior = starts.var(0).clamp(min=1e-20).reciprocal().diag_embed()
        for _ in range(_MAX_STEPS):
            slope, curvature = self._derivatives(draws, names, x)
            root, failed = torch.linalg.cholesky_ex(curvature)
            root = root.where((failed == 0)[..., None, None], of_prior.sqrt())
            step = torch.cholesky_solve(slope.unsqueeze(-1), root).squeeze(-1)
            is_moving = (step * slope).sum(-1) > 2 * _TOLERANCE
            is_trying = is_moving.clone()
            for _ in range(_MAX_CUTS if is_moving.any() else 0):
                found = _or_impossible(sum(self._on_many(draws, names, (x + step)[None])))[0]
                rose = is_trying & (found > height)
                x, height = (x + step).where(rose.unsqueeze(-1), x), found.where(rose, height)
                step, is_trying = step / 4, is_trying & ~rose
                if not is_trying.any():
                    break
            if torch.equal(is_moving, is_trying):
                break
        return x, root

    @torch.enable_grad()
    def _derivatives(self, draws: Values, names: list[str], x: Tensor) -> tuple[Tensor, Tensor]:
        """Differentiate twice. As the rows are independent, one backward pass serves them all."""
        x = x.detach().requires_grad_()
        prior, likelihood = self._on_many(draws, names, x[None])
        (slope,) = torch.autograd.grad((prior + likelihood).sum(), x, create_graph=True)
        bends = [
            torch.autograd.grad(each.sum() + 0 * x.sum(), x, retain_graph=True)[0]
            for each in slope.unbind(-1)
        ]
        return slope.detach().nan_to_num(0.0, 0.0, 0.0), -torch.stack(bends, -1)

    def _on_many(self, draws: Values, names: list[str], points: Tensor) -> tuple[Tensor, Tensor]:
        """The log prior and likelihood, at several points for each draw."""
        given = self._repeated(draws, len(points)) | {"_x": points.flatten(0, 1)}
        found = self._densities(given, {})
        pair = found["_prior"], sum((found[name] for name in names), found["_class"])
        return pair[0].view(points.shape[:-1]), pair[1].reshape(points.shape[:-1])

    @staticmethod
    def _repeated(draws: Values, times: int) -> Values:
        return {name: x.repeat(times, *[1] * (x.dim() - 1)) for name, x in draws.items()}

    def _draw_one(self, values: Values, rows: Any) -> Values:
        with poutine.trace() as tracer, SetLatents(values, lambda site: sample_from(site["fn"])):
            self.run_model()
        sites = (tracer.trace.nodes[name] for name in self._continuous)
        pieces = [bijection(site["fn"].support).inv(site["value"]) for site in sites]
        return {"x": torch.cat([piece.reshape(*self.rows, -1) for piece in pieces], dim=-1)}

    def _at_one_draw(self, values: Values, rows: Any) -> Values:
        flat = values["_x"].split(self._sizes, -1)
        pieces = zip(self._continuous, self._events, flat, strict=True)
        unconstrained = {name: x.reshape(self.rows + event) for name, event, x in pieces}
        with poutine.trace() as tracer, SetLatents(values, partial(_constrained, unconstrained)):
            self.run_model()
        nodes, prior = tracer.trace.nodes, values["_x"].new_zeros(self.rows)
        for name, x in unconstrained.items():
            # An entry that a mask hides keeps its prior here, which integrates to 1.
            fn, value = _entrywise(nodes[name]), nodes[name]["value"]
            for term in (fn.log_prob(value), bijection(fn.support).log_abs_det_jacobian(x, value)):
                prior = prior + sum_rightmost(term, term.dim() - len(self.rows))
        of_class = (exact_log_prob(nodes[name]) for name in self._discrete)
        found = {
            name: sum(pointwise_log_likelihood(nodes[each]) for each in own)
            + 0 * prior.detach().nan_to_num()
            for name, own in self.terms.items()
        }
        counted = {*self.names, *(name for own in self.terms.values() for name in own)}
        others = (s for s in sample_sites(tracer.trace) if s["name"] not in counted)
        rest = [
            pointwise_log_likelihood(s).sum()
            for s in others
            if role_of(s) is not Role.DETERMINISTIC
        ]
        found["_class"] = sum(of_class, torch.zeros_like(prior))
        return found | {"_prior": prior, "_others": sum(rest, prior.new_zeros(()))}


def _constrained(unconstrained: Values, site: Site) -> Tensor | None:
    x = unconstrained.get(site["name"])
    return None if x is None else bijection(site["fn"].support)(x)


def _or_impossible(log_density: Any) -> Tensor:
    return log_density.nan_to_num(-math.inf, -math.inf, -math.inf)


def pointwise_log_likelihood(site: Site) -> Tensor:
    """Give each row's log likelihood. It is zero where it is masked, and is not scaled."""
    return scale_and_mask(site["fn"].log_prob(site["value"]), mask=site["mask"])
