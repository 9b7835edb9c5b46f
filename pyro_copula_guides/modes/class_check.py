"""Check that some draws have reached each class in which a row has mass."""

from contextlib import suppress

import torch
from torch import Tensor

from ..core.model.sites import UNAVAILABLE
from ..density.discrete import draw_discrete
from ..density.target import ModelTarget
from ..util.limits import LIMITS
from .coverage import some_of
from .row_classes import RowClasses, find_row_classes

#: A class is missed if it has this chance, and the draws give it under this share of that.
LEAST_CHANCE, _LEAST_SHARE = 0.07, 1 / 3
#: The chances are averaged over this many draws of the globals.
_DRAWS = 64
#: Rows that depend on each other are tried one at a time, in about this many numbers in all.
_NUMBERS = 2**28


def missed_classes(target: ModelTarget, latent: Tensor) -> list[str]:
    """Say where these unconstrained draws stay in too few classes, if they do."""
    problems = []
    for classes in find_row_classes(target):
        some = some_of(latent, LIMITS.many_points)
        if classes.owners is None:
            expected, found = _by_single_moves(classes, some)
        else:
            expected = classes.peaks(some[:_DRAWS]).log_mass.softmax(1).mean(0)
            found = classes.chances(some)
        is_missed = ((expected > LEAST_CHANCE) & (found < _LEAST_SHARE * expected)).any(0)
        if is_missed.any():
            remedy = "Call infer, which moves between them."
            if classes.owners is None:
                remedy = "As the rows depend on each other, bring the classes' priors closer."
            problems.append(
                f"In {int(is_missed.sum())} rows, such as row {int(is_missed.int().argmax())}, "
                f"another value of {classes.names} holds part of the posterior's mass, with other "
                f"values of {classes.continuous}. These draws hardly reach it. {remedy}"
            )
    return problems


def _by_single_moves(classes: RowClasses, latent: Tensor) -> tuple[Tensor, Tensor]:
    """Give a lower bound on each class's chance in each row, and its share of the draws.

    A Metropolis move that draws one row anew from its prior keeps the posterior. So it can lead
    into a class no more often than the posterior lies there.
    """
    target, rows = classes.target, len(classes.places)
    found = classes.shares_in(draw_discrete(target, target.constrain(latent)))
    flow = torch.zeros_like(found)
    affordable = _NUMBERS // (classes.count * _DRAWS * target.full_size)
    tried = some_of(torch.arange(rows, device=latent.device), max(1, affordable))
    latent = latent[:_DRAWS]
    with suppress(*UNAVAILABLE):  # a prior that cannot be drawn from shows nothing
        here, (chances, priors) = target.log_density(latent), classes.log_priors(latent)
        weights = (chances + priors).logsumexp(1)
        for label in range(classes.count):
            drawn = classes.from_prior(
                latent, torch.full((len(latent), rows), label, device=latent.device)
            )
            priors = (
                chances + classes.log_priors(classes.joined(latent[:, classes.globals], drawn))[1]
            )
            for row in tried.tolist():
                moved = latent.clone()
                moved[:, classes.places[row]] = drawn[:, row]
                gain = (
                    target.log_density(moved)
                    - here
                    + weights[:, row]
                    - priors[..., row].logsumexp(1)
                )
                # Only where the new latents tell their class, as the move does not look at it.
                is_clear = priors[..., row].softmax(1)[:, label] > 0.99
                accepted = gain.exp().clamp(max=1).nan_to_num(0.0) * is_clear
                flow[label, row] = (accepted * chances[:, label, row].exp()).mean()
    return flow, found
