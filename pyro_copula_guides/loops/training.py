"""Follow a guide through its training draws, and through the steps of its optimisers."""

from collections import deque
from typing import Any

import torch
from pyro.optim import adagrad_rmsprop, clipped_adam, dct_adam
from torch import Tensor, optim

from ..core.guides.base import CopulaGuide
from ..core.guides.mixing import Tensors
from ..fitting.calls import Call
from ..util.arguments import uncompiled
from ..util.devices import has_other_processes
from .hooks import Replacements, Step, close_interrupted_steps, forget_gradients, listen, watch
from .pace import IDLE_RATE, WINDOW, Proxy, Rest
from .replayed_draw import DrawRecordings, ReplayedPosterior
from .starter import Starter, our_parts
from .steps import step_sizes

#: The path gradient takes over once no more than this share of the scales is still growing.
_GROWING_SHARE = 0.6
#: Of this many last steps, at most half may fail.
_WATCHED_STEPS = 50

#: Their steps follow from the gradients alone, weight decay aside, so they can move a proxy.
#: The first kind divides by the size of recent gradients, and the last does not.
NORMALISING = (
    *(optim.Adadelta, optim.Adagrad, optim.Adam, optim.Adamax, optim.AdamW, optim.NAdam),
    *(optim.RAdam, optim.RMSprop),
    *(adagrad_rmsprop.AdagradRMSProp, clipped_adam.ClippedAdam, dct_adam.DCTAdam),
)
ADAPTIVE = (*NORMALISING, optim.Rprop)
PROPORTIONAL = (optim.ASGD, optim.SGD)
#: With more parameters, Python takes little of a draw's time, and a recording much memory.
_MAX_REPLAYED = 2**16


class GuideObserver:
    """Passes a guide's news on to its training, which all the guides of a list share."""

    def __init__(self, guide: CopulaGuide) -> None:
        self.guide = guide
        self.training: Training | None = None
        #: With the ids and addresses of the parameters for which they were made.
        self._recordings: tuple[list[tuple[int, int]], DrawRecordings] | None = None

    @property
    def is_widening(self) -> bool:
        return self.training is not None and self.training.is_widening

    def quick_posterior(self, leaves: Tensors) -> ReplayedPosterior | None:
        if sum(map(Tensor.numel, leaves.values())) > _MAX_REPLAYED:
            return None
        key = [(id(leaf), leaf.data_ptr()) for leaf in leaves.values()]
        if self._recordings is None or self._recordings[0] != key:
            self._recordings = key, DrawRecordings(self.guide.distribution, leaves)
        return ReplayedPosterior(self._recordings[1])

    def on_new_values(self) -> None:
        watch(self.guide.tensors().values())
        if self.training is not None:
            self.training.restart()

    @uncompiled
    def on_draw(self, latent: Tensor, args: Any, kwargs: Any) -> None:
        if self.training is None:
            observers = (part.observer for part in our_parts(self.guide.owner))
            shared = [each.training for each in observers if isinstance(each, GuideObserver)]
            self.training = next(filter(None, shared), None) or Training(self.guide.owner)
        self.training.on_draw(self.guide, latent, Call(args, kwargs))


class Training:
    """Follows a guide, or a list of guides, that has drawn with gradients.

    Pyro has an optimiser for each parameter, and steps them in no fixed order. A *round* lasts
    until a parameter comes up again, and no result depends on the order within it.
    """

    def __init__(self, guide: Any) -> None:
        self.starter = Starter(guide)
        self._parts: dict[CopulaGuide, list[Any]] = {}
        self._own: dict[int, Tensor] = {}
        #: By id, the rate of each of the guide's parameters that has been stepped in this round.
        self._rates: dict[int, float] = {}
        #: The ids of the other parameters that have been stepped since the last draw.
        self._others_stepped: set[int] = set()
        #: Whether the last round moved all of the parameters.
        self._is_whole = False
        self._failures: deque[bool] = deque([False], maxlen=_WATCHED_STEPS)
        self.restart()

    def restart(self) -> None:
        """Forget the units and paces, as the parameters have been given other values."""
        self._proxies: dict[int, Proxy] = {}
        self._moved: list[int] = []
        # A warm start that saw only one process's shard leaves the loop some way to go.
        self._rest = Rest(is_allowed=not has_other_processes())
        self._rounds, self._has_new_values = 0, True
        #: The log scales at the last look, while they are still growing from the plain start.
        self._growing: Tensor | None = None

    @property
    def is_widening(self) -> bool:
        return self._growing is not None

    def on_draw(self, part: CopulaGuide, latent: Tensor, call: Call) -> None:
        close_interrupted_steps(self)
        outline = [(id(x), x.dtype, x.device) for x in part.tensors().values()]
        if self._parts.get(part) != outline:  # a parameter may have been replaced or cast
            self._parts[part], self._rates = outline, {}
            self._own = {id(x): x for each in self._parts for x in each.tensors().values()}
            listen(self, self._own.values())
            self.restart()
        self._take_in_new_values()
        self._others_stepped.clear()
        self.starter.on_draw(latent, call)
        # Several guides may share a model, whose next step belongs to the one that drew last.
        listen(self, self.starter.others.values())

    def before_step(self, step: Step) -> Replacements:
        self._take_in_new_values()  # under the JIT there are no more draws
        starter, rates = self.starter, step.rates
        own, others = rates.keys() & self._own.keys(), rates.keys() & starter.others.keys()
        if starter.is_waiting:
            moving = {key for key in own | others if rates[key] > IDLE_RATE}
            starter.before_step(moving, is_own=bool(own))
        if own and not (self._proxies and own.isdisjoint(self._rates)):
            self._begin_round()
        replacements: Replacements = dict.fromkeys(self._left_out(others, step)) if others else {}
        for key in own:
            if self._own[key].grad is not None and self._own[key].requires_grad:
                replacements |= self._replace(key, step)
        return replacements

    def after_step(self, step: Step) -> None:
        own = step.rates.keys() & self._own.keys()
        self._rates |= {key: step.rates[key] for key in own if self._own[key].requires_grad}
        self._moved += [key for key in own if step.replacements.get(key) is not None]
        is_over = len(self._rates) == len(self._own)
        # One parameter's step may move another, so they are taken together and in one order.
        if own and (is_over or not self._is_whole):
            self._take_steps()
        if self.starter.is_waiting:
            self._others_stepped |= step.rates.keys() - own
            # Only once each parameter has had its turn is it known which of them are trained.
            is_last = len(step.rates) > 1 or self.starter.awaited() <= self._others_stepped
            if is_over and is_last:
                self._start_if_due()

    def _take_in_new_values(self) -> None:
        if self._has_new_values:
            self._has_new_values = False
            self.starter = self.starter.for_new_values()

    def _left_out(self, others: set[int], step: Step) -> set[int]:
        """The model's parameters that are not to take this step."""
        starter, parameters = self.starter, self.starter.others
        for key in starter.take_outdated(others):
            forget_gradients(step.optimizer, parameters[key])
        left_out = starter.take_stale(others)
        # A draw that overflows must not reach them either.
        if not all(_is_finite(parameter.grad) for parameter in self._own.values()):
            left_out |= {key for key in others if not _is_finite(parameters[key].grad)}
        return left_out

    def _replace(self, key: int, step: Step) -> Replacements:
        # In small units, SGD would move a cold guide far more slowly than it moves Pyro's.
        is_due = self.starter.is_waiting and step.rates[key] > IDLE_RATE
        served = ADAPTIVE if self.starter.is_cold and not is_due else ADAPTIVE + PROPORTIONAL
        if isinstance(step.optimizer, served):
            proxy = self._proxies[key]
            if proxy.needs_whitening(step.loss_scale):
                ahead = (x for k, x in self._proxies.items() if k == key or k not in self._rates)
                due = [each for each in ahead if each.needs_whitening(step.loss_scale)]
                Proxy.whiten_together(due, step.loss_scale)
            if proxy.show_gradient(step.loss_scale, isinstance(step.optimizer, NORMALISING)):
                return {key: proxy.tensor}
        elif _is_finite(self._own[key].grad):
            return {}
        self._failures[-1] = True
        return {key: None}

    def _take_steps(self) -> None:
        moved, self._moved = self._moved, []
        for key in (key for key in self._proxies if key in moved):
            self._proxies[key].take_step(self._rates[key])

    def _start_if_due(self) -> None:
        if min(self._rates.values()) <= IDLE_RATE:
            self.starter.wait_for_rate()
        elif self.starter.start_if_ready():
            self.restart()

    def _begin_round(self) -> None:
        self._take_steps()
        rates, self._rates = self._rates, {}
        self._is_whole = len(rates) == len(self._own) and min(rates.values()) > 0
        if 0 < len(rates) < len(self._own):
            self.starter.give_way("the optimiser moves only some of its parameters")
        if self._failures[-1] and 2 * sum(self._failures) > _WATCHED_STEPS:
            self._failures = deque([False], maxlen=_WATCHED_STEPS)
            raise ValueError(
                "The model's gradient was NaN or infinite at most of the guide's last draws. Those "
                "steps were skipped, so the parameters are intact. Check the model's constraints "
                "and priors, lower the learning rate, or try float64."
            )
        self._failures.append(False)
        if not self._rounds % WINDOW:
            self._rest.settle()
            self._measure()
        self._rounds += 1

    @torch.no_grad()
    def _measure(self) -> None:
        scales = torch.cat([part.tensors()["margin"][0] for part in self._parts])
        if not self._rounds:
            self._growing = scales if self.starter.is_cold else None
        elif self._growing is not None:
            is_growing = (scales > self._growing).float().mean() > _GROWING_SHARE
            self._growing = scales if is_growing else None
        for part in self._parts:
            sizes = step_sizes(part, self._is_whole)
            for name, parameter in part.tensors().items():
                if (key := id(parameter)) not in self._proxies:
                    steps, is_cold = self.starter.steps_per_pass, self.starter.is_cold
                    self._proxies[key] = Proxy(parameter, sizes[name], steps, is_cold, self._rest)
                self._proxies[key].step_size = sizes[name]


def _is_finite(gradient: Tensor | None) -> bool:
    if gradient is None:
        return True
    values = gradient.coalesce().values() if gradient.is_sparse else gradient
    return bool(values.sum().isfinite() or values.isfinite().all())  # the sum is much quicker
