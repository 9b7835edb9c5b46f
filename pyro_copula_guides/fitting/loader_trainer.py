"""Train a guide on a loader's batches, by windows of Adam steps that are then averaged."""

import copy
import math
from collections.abc import Iterator
from functools import partial
from typing import Any

import torch
from pyro import poutine
from torch import Tensor

from ..density.survey import model_parameters, stored_parameters
from ..model.sites import validation
from ..numerics import seeded
from ..recording.recorded import Nested
from .adam import Average
from .guide import VectorGuide
from .judging import compare, judge_on_batches
from .loader import BatchElbo, Item, Loader, fresh_seed
from .parts import members
from .schedule import Outcome, Schedule, StopReason
from .settings import EFFORT, LOADER, STEPS
from .start import is_fresh
from .warm_start import start_on_one_batch


class LoaderTrainer:
    """``run`` yields one ELBO estimate per gradient step, and keeps ``good`` up to date."""

    def __init__(
        self, model: Any, guide: Any, loader: Loader, kwargs: dict[str, Any], max_steps: int | None
    ) -> None:
        self.loader, self.processes = loader, loader.processes
        self.parts = [part for part in members(guide) if isinstance(part, VectorGuide)]
        # Every process sets its guide up on the same batch, and so gets the same parameters.
        first, seed = self.processes.from_first((next(iter(loader)), fresh_seed()))
        with seeded(seed):
            self.others = self._set_up(model, guide, first, kwargs)
        self._load(self.processes.from_first(self._state()))
        self.elbo = BatchElbo(model, guide, loader, kwargs)
        self.max_steps = max_steps or max(
            EFFORT.max_steps, LOADER.max_passes * self.elbo.batches_per_pass
        )
        size = sum(part.latent_dim for part in self.parts)
        self.tolerance = STEPS.tolerance + LOADER.tolerance_per_latent * size
        self.good, self.stop = self._state(), StopReason.MAX_STEPS

    def _set_up(self, model: Any, guide: Any, item: Item, kwargs: Any) -> dict[str, Tensor]:
        """Returns the leaves of the model and of the parts that are not copula guides."""
        run_model = partial(model, *item, **kwargs)
        with poutine.block(), torch.no_grad():
            drawn = poutine.trace(guide).get_trace(*item, **kwargs)
            trace = poutine.trace(poutine.replay(run_model, drawn)).get_trace()
        leaves = dict(guide.named_parameters()) | stored_parameters(drawn)
        leaves |= model_parameters(run_model, trace)
        own = {leaf for part in self.parts for leaf in part.parameters()}
        names = {x: name for name, x in leaves.items() if x.requires_grad and x not in own}
        if is_fresh(guide) and not names:
            before = copy.deepcopy(guide.state_dict())
            if not start_on_one_batch(model, guide, item, kwargs):
                guide.load_state_dict(before)
        for part in self.parts:
            part.coordinates(1, {})  # which tells it that fit trains it
        return {name: leaf for leaf, name in names.items()}

    def restore(self) -> None:
        self._load(self.good)

    def run(self) -> Iterator[float]:
        # Over whole passes, the noise of the batches all but cancels in the average.
        length, one_pass = self.elbo.whole_passes(LOADER.first_window), self.elbo.batches_per_pass
        schedule = Schedule(LOADER.first_rate, length, self.max_steps, multiple=one_pass)
        optimizer = self._adam()
        while not schedule.stop:
            count, average = schedule.window, Average()
            for group in optimizer.param_groups:
                group["lr"] = schedule.rate * group["unit"]
            for step, item in enumerate(self.loader.take(count)):
                yield self._step(item, optimizer)
                if (count - 1 - step) % LOADER.steps_per_copy == 0:
                    average.add(self._state())
            latest = self._state()
            outcome = self._keep_if_no_worse(average.state or latest)
            if outcome is Outcome.WORSE:
                latest, optimizer = self.good, self._adam()
            self._load(latest)
            schedule.record(outcome)
        self.stop = schedule.stop
        if self.stop is StopReason.CONVERGED and self.parts and not self.elbo.has_local_latents:
            self._finish_locations()

    def _finish_locations(self) -> None:
        """Newton's method on whole passes, where steps on batches would need very many."""
        seed = fresh_seed()
        best = float(self.estimates(self.good, seed).mean())
        for _ in range(LOADER.newton_steps):
            state = self._newton_step()
            gain = float(self.estimates(state, seed).mean()) - best
            if gain > 0:
                self.good, best = state, best + gain
            if not gain > self.tolerance:
                return

    @torch.enable_grad()
    def _newton_step(self) -> Nested:
        self._load(self.good)
        groups = [part.coordinates(1, {}).preconditioner for part in self.parts]
        own = [dict(part.named_parameters()) for part in self.parts]
        leaves = [each.get("shift", each["loc"]) for each in own]
        totals = [torch.zeros_like(leaf) for leaf in leaves]
        count = self.elbo.whole_passes(LOADER.compared_batches)
        with poutine.block(), validation(False):
            for item in self.loader.take(count):
                elbo, weight = self.elbo(item, fresh_seed() + self.processes.rank)
                gradients = torch.autograd.grad(weight * elbo / count, leaves)
                totals = [total + each for total, each in zip(totals, gradients, strict=True)]
        with torch.no_grad():
            for group, leaf, total in zip(groups, leaves, totals, strict=True):
                total = self.processes.mean(total).nan_to_num(0.0, 0.0, 0.0)
                gradients = {
                    name: total if x.data_ptr() == leaf.data_ptr() else torch.zeros_like(x)
                    for name, x in group.leaves.items()
                }
                group.refresh()
                local, move, _ = group.whiten(gradients)
                move(local)
        return self._state()

    def _adam(self) -> torch.optim.Adam:
        own = [leaf for part in self.parts for leaf in part.parameters()]
        groups: list[dict[str, Any]] = [{"params": own, "unit": 1.0}]
        for leaf in self.others.values():
            # A layer's output moves with the sum of its weights' steps.
            inputs = leaf[0].numel() if leaf.dim() > 1 else 1
            groups.append({"params": [leaf], "unit": LOADER.others_rate / math.sqrt(inputs)})
        return torch.optim.Adam(groups, betas=LOADER.betas)

    @torch.enable_grad()
    def _step(self, item: Item, optimizer: torch.optim.Adam) -> float:
        leaves = [leaf for group in optimizer.param_groups for leaf in group["params"]]
        with poutine.block(), validation(False):
            elbo, weight = self.elbo(item, fresh_seed() + self.processes.rank)
        found = torch.autograd.grad(-weight * elbo, leaves, materialize_grads=True)
        flat = torch.cat([x.to_dense().flatten() for x in (*found, elbo.detach())])
        flat = self.processes.mean(flat)
        if not flat.isfinite().all():
            return math.nan
        for leaf, piece in zip(leaves, flat[:-1].split([x.numel() for x in leaves]), strict=True):
            leaf.grad = piece.view_as(leaf).to(leaf.dtype)
        optimizer.step()
        optimizer.zero_grad()
        return float(flat[-1])

    def estimates(self, state: Nested, seed: int) -> Tensor:
        self._load(state)
        with poutine.block(), validation(False):
            return self.elbo.over_passes(LOADER.compared_batches, seed + self.processes.rank)

    def _keep_if_no_worse(self, state: Nested) -> Outcome:
        seed = fresh_seed()
        old, new = self.estimates(self.good, seed), self.estimates(state, seed)
        outcome = compare(old.tolist(), new.tolist(), judge_on_batches, self.tolerance)
        if outcome is not Outcome.WORSE:
            self.good = state
        return outcome

    def _leaves(self) -> Nested:
        own = {str(index): dict(part.named_parameters()) for index, part in enumerate(self.parts)}
        return own | {"others": self.others}

    def _state(self) -> Nested:
        return {
            group: {name: leaf.detach().clone() for name, leaf in leaves.items()}
            for group, leaves in self._leaves().items()
        }

    @torch.no_grad()
    def _load(self, state: Nested) -> None:
        for group, leaves in self._leaves().items():
            for name, leaf in leaves.items():
                leaf.copy_(state[group][name])
