"""Collect the chains' draws, and judge them by R-hat, effective sample size and divergences."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..core.model.sites import Values
from ..util.devices import precise
from ..util.numerics import chunk_sizes, column_medians, order_of, sort_rows
from .chains import BLOCKED, DIVERGENCE, Chains, Report, Tuning, group_size, standard_log_density
from .settings import CHECKS, SIZE

#: Of the nested R-hat.
_MAX_R_HAT = 1.02
#: The effective sample size must be this share of the draws, within these limits. The lower
#: limit keeps sampling noise in any marginal well under 0.2 standard deviations.
_EFFECTIVE_SHARE = 0.21
_EFFECTIVE_RANGE = (600, 2000)
#: The exact statistics are worked out for this many marginals, which a rough one picks.
_CLOSELY_CHECKED = 64
#: No chain's median may lie in a tail of one draw in this many, or in as many as the chains.
_FINEST_TAIL = 40

#: As many as the usual chains have halves, so that the suspects are those of the ordinary R-hat.
_STRETCHES = 32


def nested_r_hat(draws: Tensor, group: int) -> Tensor:
    """Compare groups of chains that shared a start, as Margossian and others do.

    Unlike the usual R-hat, it nears 1 with more chains as well as with longer ones.

    :param draws: Of shape (draws, chains, marginals), with each group's chains side by side.
    """
    grouped = draws.unflatten(1, (-1, group))
    means = grouped.mean(0)
    within = grouped.var(0).mean(1) + (means.var(1) if group > 1 else 0)
    return (1 + means.mean(1).var(0) / within.mean(0)).sqrt()


def suspects(draws: Tensor, count: int) -> Tensor:
    """The marginals whose centre or spread differs most between short stretches of the chains.

    :param draws: Of shape (draws, chains, marginals).
    """
    length, chains, size = draws.shape
    if size <= count:
        return torch.arange(size, device=draws.device)
    pieces = min(length, max(2, _STRETCHES // chains))
    draws, scores = draws[length % pieces :].unflatten(0, (pieces, -1)), []
    for columns in draws.split(chunk_sizes(size, length * chains, for_cache=True), dim=-1):
        offsets = columns - columns.mean((0, 1, 2))
        squashed = offsets.div_(2 * offsets.abs().mean((0, 1, 2))).tanh_()
        shares = [_share_between_stretches(x) for x in (squashed, squashed.abs())]
        scores.append(torch.maximum(*shares).nan_to_num(math.inf))
    return torch.cat(scores).topk(count).indices


def _share_between_stretches(draws: Tensor) -> Tensor:
    means = draws.mean(1).flatten(0, 1)
    return means.var(0) / (draws.square().mean((0, 1, 2)) - means.mean(0).square())


def effective_sample_size(draws: Tensor) -> Tensor:
    """Estimate it by Geyer's initial monotone sequence, as in Vehtari and others (2021).

    :param draws: Of shape (draws, chains, marginals).
    """
    length, count = draws.shape[:2]
    means = draws.mean(0)
    spectrum = torch.fft.rfft(draws - means, 2 * length, dim=0).abs().square().mean(1)
    covariances = torch.fft.irfft(spectrum, 2 * length, dim=0)[:length] / length
    within = covariances[0] * length / (length - 1)
    correlations = 1 - (within - covariances) / (covariances[0] + means.var(0))
    correlations[0] = 1
    # The last lags rest on too few pairs of draws.
    pairs = correlations[: max(2, (length - 2) // 2 * 2)].unflatten(0, (-1, 2)).sum(1)
    time = 2 * pairs.clamp(min=0).cummin(0).values.sum(0) - 1
    return length * count / time.clamp(min=1 / math.log10(length * count))


def mixing(draws: Tensor, group: int) -> tuple[Tensor, Tensor]:
    """Each marginal's nested R-hat and effective sample size, the worse of its centre and spread.

    Both use ranks, so heavy tails do not upset them. The second splits chains, to show drift.
    """
    length, count = draws.shape[:2]
    if not draws.numel():
        return draws.new_zeros(draws.shape[2:]), draws.new_zeros(draws.shape[2:])
    flat, half = draws.reshape(length * count, -1), length // 2
    r_hats, sizes = [], []
    for columns in flat.split(chunk_sizes(flat.shape[1], len(flat)), dim=1):
        order = order_of(columns.mT)
        levels = torch.linspace(-1, 1, len(flat), dtype=torch.float32, device=flat.device)
        ranks = levels.new_empty(order.shape).scatter_(-1, order, levels.expand(order.shape))
        ranks = ranks.mT.reshape(length, count, -1)
        both = torch.cat([ranks, ranks.abs()], dim=-1)
        split = torch.cat([both[:half], both[length - half :]], dim=1)
        size = effective_sample_size(split).unflatten(0, (2, -1)).amin(0)
        r_hat = nested_r_hat(both if count >= 4 else split, group).unflatten(0, (2, -1)).amax(0)
        is_constant = (columns == columns[0]).all(0)
        r_hats.append(r_hat.masked_fill(is_constant, math.nan))
        sizes.append(size.masked_fill(is_constant, math.nan))
    return torch.cat(r_hats).reshape(draws.shape[2:]), torch.cat(sizes).reshape(draws.shape[2:])


def ordinary_r_hat(draws: Tensor) -> Tensor:
    """Give each marginal's split R-hat of Vehtari and others (2021), which ArviZ and Stan report.

    :param draws: Of shape (draws, chains, marginals).
    """
    half = len(draws) // 2
    split = torch.cat([draws[:half], draws[-half:]], dim=1)
    rows = split.flatten(0, 1).mT.contiguous()
    rows = torch.cat([rows, (rows - column_medians(rows.mT)[:, None]).abs()])
    ranks = torch.arange(1, rows.shape[-1] + 1, device="cpu")
    levels = torch.special.ndtri((ranks - 3 / 8) / (len(ranks) + 1 / 4)).to(rows)
    scores = torch.empty_like(rows).scatter_(-1, order_of(rows), levels.expand_as(rows))
    scores = scores.unflatten(-1, split.shape[:2])
    squares = (half - 1) / half + scores.mean(1).var(-1) / scores.var(1).mean(-1)
    return squares.unflatten(0, (2, -1)).amax(0).sqrt()


def effective_share(effective_size: float, made: int, returned: int) -> float:
    """The effective size of some of the draws that were made, of which there may be few."""
    return min(effective_size * returned / made, float(returned))  # this order keeps NaN


class Obstacle(NamedTuple):
    """Failures with the shortest steps. Only these bias the draws, by keeping the chains out."""

    #: Of the transitions with those steps.
    share: float = 0.0
    #: The latent whose values differ most from the rest where a failure began.
    latent: int = 0

    @property
    def is_fatal(self) -> bool:
        return self.share > CHECKS.blocked[1]


class Verdict(NamedTuple):
    """Says whether some chains have converged, and what is wrong if not."""

    r_hat: float = math.nan
    effective_size: float = math.nan
    #: By what factor the chains would have to be longer.
    shortfall: float = math.inf
    problems: tuple[str, ...] = ()


def wanted_effective_size(num_draws: int) -> float:
    least, most = _EFFECTIVE_RANGE
    return min(most, max(least, _EFFECTIVE_SHARE * num_draws))


def judge(latent: Tensor, obstacle: Obstacle, site_at: Callable[[int], str]) -> Verdict:
    """Give the verdict on some chains' draws.

    :param latent: Unconstrained draws of shape (draws, chains, latents).
    """
    length, count = latent.shape[:2]
    if length < 4:  # each half of a chain needs a variance
        return Verdict()
    checked = suspects(latent, _CLOSELY_CHECKED)
    r_hats, sizes = mixing(latent[..., checked], group_size(count))
    r_hats, sizes = r_hats.nan_to_num(math.inf), sizes.nan_to_num(1.0)
    r_hat, size = float(r_hats.max()), float(sizes.min())
    wanted, problems = wanted_effective_size(length * count), []
    if r_hat > _MAX_R_HAT:
        site = site_at(int(checked[r_hats.argmax()]))
        problems.append(f"The chains disagree on site {site!r}, whose R-hat is {r_hat:.3f}.")
    if size < wanted:
        site = site_at(int(checked[sizes.argmin()]))
        problems.append(
            f"Site {site!r} mixes slowly: its effective sample size is {size:.0f}, and "
            f"{wanted:.0f} are needed."
        )
    if obstacle.is_fatal:
        problems.append(
            f"Even with the shortest steps, {obstacle.share:.1%} of transitions diverged, which "
            f"biases the draws. That depends most on site {site_at(obstacle.latent)!r}."
        )
    shortfall = max(wanted / size, (r_hat - 1) / (_MAX_R_HAT - 1))
    if not problems and (is_stray := has_stray_chain(latent[..., checked])).any():
        site = site_at(int(checked[is_stray][0]))
        problems, shortfall = [f"One chain stays far from the others on site {site!r}."], math.inf
    if not problems:
        # With fewer draws than usual, the ordinary R-hat is higher by chance alone.
        allowed = (CHECKS.max_ordinary_r_hat - 1) * max(1, SIZE.num_samples / (length * count))
        excesses = ordinary_r_hat(latent[..., checked]) - 1
        if (excess := float(excesses.max())) > allowed:
            site = site_at(int(checked[excesses.argmax()]))
            problems.append(f"Site {site!r} mixes slowly: its ordinary R-hat is {1 + excess:.3f}.")
            shortfall = (excess + 1 / length) / (allowed + 1 / length)
    return Verdict(r_hat, size, shortfall, tuple(problems))


def has_stray_chain(draws: Tensor) -> Tensor:
    """Say for each marginal whether a chain spends most of its time in a tail, which ranks hide."""
    ordered, medians = sort_rows(draws.flatten(0, 1).mT), column_medians(draws)
    tail = ordered.shape[-1] // min(max(draws.shape[1], SIZE.chains[0]), _FINEST_TAIL)
    return ((medians < ordered[:, tail]) | (medians > ordered[:, -1 - tail])).any(0)


class Collection:
    """Keeps evenly spaced draws however long the chains run, and at most twice ``length``."""

    def __init__(self, chains: Chains, tuning: Tuning, length: int) -> None:
        self.chains, self.tuning, self.length = chains, tuning, length
        self.transitions, self._thinning = 0, 1
        self._kept: Values = {}
        self._count = 0
        self._divergences = torch.zeros_like(chains.state.log_density, dtype=torch.long)
        self._tries, self._failures = 0.0, 0
        self._sum_before_failures = torch.zeros_like(chains.state.latent[0])

    def extend_to(self, transitions: int) -> None:
        while self.transitions < transitions:
            before = self.chains.state.latent
            move = self.chains.advance(self.tuning)
            self._tries += move.tries
            if float((errors := move.report[:, 0]).max()) > BLOCKED:
                self._divergences = self._divergences + (errors > DIVERGENCE)
                self._failures += int((blocked := move.blocked()).sum())
                self._sum_before_failures += before[blocked].sum(0)
            self.transitions += 1
            if self.transitions % self._thinning == 0:
                self.keep(move.report)

    def keep(self, report: Tensor) -> None:
        """Add the chains' present state."""
        state = self.chains.state
        height = state.log_density - standard_log_density(state.position)
        own = {"latent": state.latent, "height": height, "divergences": self._divergences}
        for name, value in (own | {"report": report}).items():
            # Small tensors that are kept one by one pin the heap between a model's large ones.
            if name not in self._kept:
                self._kept[name] = value.new_empty(2 * self.length, *value.shape)
            self._kept[name][self._count] = value
        self._count += 1
        if self._count == 2 * self.length:
            for kept in self._kept.values():
                kept[: self.length] = kept[1::2].clone()
            self._count, self._thinning = self.length, 2 * self._thinning

    def draws(self) -> Values:
        """Give ``latent``, ``log_weight`` and ArviZ's statistics, of shape (draws, chains, ...).

        ``divergences`` counts those of all transitions since the draw before.
        """
        if not self._kept:
            self.keep(
                self.chains.state.log_density.new_zeros(self.chains.count, len(Report._fields))
            )
        count = min(self.length, self._count)
        chosen = [(i + 1) * self._count // count - 1 for i in range(count)]
        latent, heights, divergences, reports = (kept[chosen] for kept in self._kept.values())
        divergences[-1] = self._divergences
        divergences = divergences.diff(dim=0, prepend=0 * self._divergences[None])
        report = Report(*reports.unbind(-1))
        return {
            "latent": latent,
            "log_weight": heights + self.chains.metric.log_det(),
            "divergences": divergences,
            "diverging": divergences > 0,
            "acceptance_rate": report.acceptance_rate,
            "energy": report.energy,
            "step_size": report.step_size.to(latent.dtype),
            "n_steps": report.n_steps.long(),
        }

    def obstacle(self, latent: Tensor) -> Obstacle:
        """Sum up the failures with the shortest steps.

        :param latent: What ``draws`` gave.
        """
        if not self._failures:
            return Obstacle()
        some = latent[:: max(1, len(latent) // 16)].flatten(0, 1)
        gaps = (self._sum_before_failures / self._failures - some.mean(0)) / some.std(0)
        return Obstacle(self._failures / self._tries, int(gaps.abs().argmax()))


_NUM_QUANTILES = 50


def margin_distances(draws: Tensor, exact: Tensor, weights: Tensor | None = None) -> Tensor:
    """Each marginal's Wasserstein-1 distance, in the standard deviations of ``exact``.

    Draws lie along the first dimension.

    :param weights: For the draws of ``exact``; they add up to 1.
    """
    levels = (precise(torch.arange(_NUM_QUANTILES, device=draws.device)) + 0.5) / _NUM_QUANTILES
    return _quantile_gaps(draws, exact, weights, levels, torch.mean)


def tail_distances(draws: Tensor, exact: Tensor, weights: Tensor | None = None) -> Tensor:
    """Give the distance of each marginal's 2.5% or 97.5% quantile, whichever is worse."""
    levels = precise(torch.tensor([0.025, 0.975], device=draws.device))
    return _quantile_gaps(draws, exact, weights, levels, torch.amax)


def _quantile_gaps(
    draws: Tensor,
    exact: Tensor,
    weights: Tensor | None,
    levels: Tensor,
    reduce: Callable[..., Tensor],
) -> Tensor:
    shape = draws.shape[1:]
    if not shape.numel():
        return draws.new_zeros(shape)
    draws, exact = draws.reshape(len(draws), -1), exact.reshape(len(exact), -1)
    sizes = chunk_sizes(draws.shape[1], len(draws) + len(exact))
    pieces = [draws.new_zeros(0)]
    for ours, theirs in zip(draws.split(sizes, 1), exact.split(sizes, 1), strict=False):
        theirs = precise(theirs.mT)
        share = torch.full_like(theirs[0], 1 / len(exact)) if weights is None else weights
        spread = ((theirs - (theirs @ share).unsqueeze(-1)).square() @ share).sqrt()
        gaps = _quantiles(ours.mT, None, levels) - _quantiles(theirs, weights, levels)
        gap = reduce(gaps.abs(), -1)
        pieces.append(torch.where(gap == 0, 0.0, gap / spread).to(draws.dtype))
    return torch.cat(pieces).reshape(shape)


def _quantiles(rows: Tensor, weights: Tensor | None, levels: Tensor) -> Tensor:
    if weights is None:
        return sort_rows(rows)[:, (levels * rows.shape[-1]).long()]
    ordered, order = rows.contiguous().sort(-1)
    ranks = torch.searchsorted(weights[order].cumsum(-1), levels.repeat(len(rows), 1))
    return ordered.gather(-1, ranks.clamp(max=rows.shape[-1] - 1))


def worst_margins(errors: dict[str, Tensor], count: int = 3) -> str:
    """The worst element of each of the worst sites, as in ``tau 0.31, theta[2] 0.12``."""
    found = []
    for name, error in errors.items():
        if error.numel():
            error = error.nan_to_num(0.0, torch.inf)
            index = [int(i) for i in torch.unravel_index(error.argmax(), error.shape)]
            found.append((float(error.max()), f"{name}{index if error.dim() else ''}"))
    return ", ".join(f"{label} {size:.2f}" for size, label in sorted(found, reverse=True)[:count])
