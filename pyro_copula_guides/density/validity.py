"""Validation as tensors, which ``vmap`` allows and which gives each draw its own answer."""

from collections.abc import Iterator
from contextlib import suppress
from functools import reduce
from typing import Any

import torch
from pyro.distributions import constraints
from torch import Tensor
from torch.distributions import TransformedDistribution

from ..core.model.handlers import WithStandIn
from ..core.model.minibatches import RowLog
from ..core.model.sites import Site, nested, unwrap, with_changed_parts
from ..core.model.supports import Constraint, bounds, core_support

VALUE = "value"


class InvalidDataError(ValueError):
    """An observation lies outside its site's support."""


class MovingSupportError(InvalidDataError):
    """An observation lies outside its site's support at some values of the latents."""


def violations(
    site: Site, plate_nesting: int | None, *, whole_numbers: bool = False
) -> Iterator[tuple[str, Tensor]]:
    """Find the entries of the observed value and of each argument that are out of bounds.

    NaN is left to show in the density. So is what only some values of an enumerated site rule out.

    :param plate_nesting: Given if the dimensions left of the plates hold enumerated values.
    :param whole_numbers: Also flag fractions where the support has only integers.
    """
    fn, used = unwrap(site)
    unplated_dims = len(fn.batch_shape) - len(site["fn"].batch_shape)
    for name, outside in _by_entry(site, whole_numbers):
        enumerated = 0 if plate_nesting is None else outside.dim() - unplated_dims - plate_nesting
        yield name, outside.flatten(0, enumerated - 1).all(0) if enumerated > 0 else outside
    # A part's batch need not line up with the mask, or with the enumerated values.
    is_whole = used is True and not isinstance(fn, WithStandIn)
    is_enumerated = plate_nesting is not None and len(site["fn"].batch_shape) > plate_nesting
    for part in list(nested(fn))[1:] if is_whole and not is_enumerated else []:
        for name, constraint, tensor in _constrained(part, None):
            yield from ((name, test(tensor, end)) for test, end in _ends(core_support(constraint)))


def ruled_out(site: Site) -> Tensor | None:
    """Which entries of the site's batch have a value or an argument out of bounds, if any can."""
    unplated_dims = len(unwrap(site)[0].batch_shape) - len(site["fn"].batch_shape)
    found = [outside for _, outside in _by_entry(site, whole_numbers=False)]
    if not found:
        return None
    outside = reduce(torch.logical_or, found)
    outside = outside.reshape((1,) * (unplated_dims - outside.dim()) + outside.shape)
    return outside.flatten(-unplated_dims).any(-1) if unplated_dims else outside


def _by_entry(site: Site, whole_numbers: bool) -> Iterator[tuple[str, Tensor]]:
    fn, used = unwrap(site)
    if used is False:
        return
    own = _constrained(fn, site["value"] if site["is_observed"] else None)
    for name, constraint, tensor in own + _under_transforms(fn, site["value"]):
        core = core_support(constraint)
        tensor = tensor if name == VALUE else _unexpanded(tensor)
        tests = [test(tensor, end) for test, end in _ends(core)]
        if whole_numbers and name == VALUE and core.is_discrete:
            tests.append(tensor % 1 != 0)
        for outside in tests:
            if constraint.event_dim:
                outside = outside.flatten(-constraint.event_dim).any(-1)
            yield name, outside if used is True else outside & used


def _under_transforms(fn: Any, value: Any) -> list[tuple[str, Constraint, Tensor]]:
    """A shifted exponential declares the whole line as its support, but its base does not."""
    if not (_inherits_support(fn) and _ends(core_support(fn.base_dist.support))):
        return []
    for transform in reversed(fn.transforms):
        value = transform.inv(value)
    extra = max(0, len(fn.event_shape) - fn.base_dist.support.event_dim)
    return [(VALUE, constraints.independent(fn.base_dist.support, extra), value)]


def _inherits_support(fn: Any) -> bool:
    declared = (vars(kind)["support"] for kind in type(fn).__mro__ if "support" in vars(kind))
    return next(declared, None) is vars(TransformedDistribution)["support"]


def _unexpanded(tensor: Tensor) -> Tensor:
    """Drop the repeats that broadcasting made, which would each be checked."""
    return tensor[tuple(slice(None if stride else 1) for stride in tensor.stride())]


def _constrained(fn: Any, value: Tensor | None) -> list[tuple[str, Constraint, Tensor]]:
    found = []
    with suppress(NotImplementedError, AttributeError):  # a custom one may declare neither
        found += [(VALUE, fn.support, value)]
    with suppress(NotImplementedError, AttributeError):
        found += [(name, c, vars(fn).get(name)) for name, c in fn.arg_constraints.items()]
    return [
        (name, constraint, tensor)
        for name, constraint, tensor in found
        if isinstance(tensor, Tensor)
        and isinstance(constraint, constraints.Constraint)
        and not constraints.is_dependent(constraint)
    ]


def _ends(core: Constraint) -> list[tuple[Any, Tensor | float]]:
    if isinstance(core, type(constraints.boolean)):
        return [(torch.lt, 0), (torch.gt, 1)]
    if isinstance(core, type(constraints.simplex) | constraints.multinomial):
        return [(torch.lt, 0)]
    ends = [(torch.lt, "lower_bound"), (torch.gt, "upper_bound")]
    return [(test, getattr(core, name)) for test, name in ends if hasattr(core, name)]


def check_valid(site: Site, rows: RowLog, plate_nesting: int | None) -> None:
    """Raise an error that names the site and the row if anything is out of bounds."""
    name = site["name"]
    fn = unwrap(site)[0]
    whole_numbers = getattr(fn, "_validate_args", False)
    for what, outside in violations(site, plate_nesting, whole_numbers=whole_numbers):
        if not outside.any():
            continue
        if what != VALUE:
            raise ValueError(
                f"The argument {what!r} of site {name!r} is out of its range at some values of the "
                "latents. Give the latents that it depends on priors with a matching support."
            )
        inner = [value for *_, value in _under_transforms(fn, site["value"])]
        tensors = [site["value"], *bounds(fn.support), *inner]
        if any(getattr(x, "requires_grad", False) for x in tensors):
            raise MovingSupportError(
                f"The support of observed site {name!r}, or its value, depends on a latent, and "
                "the guide reaches values at which the data are impossible. Bound that latent by "
                "the data. For y ~ Pareto(low, alpha) or y - low ~ Exponential(rate), with a "
                "prior on low that ends at 0:\n"
                "    low = pyro.sample('low', Uniform(0.0, y.min()).mask(False))\n"
                "    pyro.factor('low_prior', prior.log_prob(low))\n"
                "If the prior has no lower end, draw low from\n"
                "    ImproperUniform(constraints.less_than(y.min()), (), ())"
            )
        index = outside.nonzero()[0].tolist()
        raise InvalidDataError(
            f"Observed site {name!r} has a value outside {fn.support} "
            f"{rows.describe(site, index, len(fn.batch_shape) - len(site['fn'].batch_shape))}. "
            "Correct it, or if it marks missing data, mask it and fill in a valid value."
        )


def unvalidated(fn: Any) -> Any:
    """Give a distribution that follows the global switch for validation, as a copy if need be.

    One that was expanded outside the model, as for a ``PyroSample``, has kept the switch of that
    time. Its checks would branch on values, which no recording can follow.
    """
    if not any(vars(each).get("_validate_args") for each in nested(fn)):
        return fn
    twin = with_changed_parts(fn, unvalidated)
    if vars(twin).get("_validate_args"):
        del vars(twin)["_validate_args"]
    return twin
