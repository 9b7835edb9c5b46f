"""What ``infer`` returns."""

import html
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from torch import Tensor

from ..arguments import declares
from ..context import inside_handlers, tool_call
from ..guides import AutoStructuredCopula
from ..model.parameters import with_parameters
from ..refining import RefineResult
from .predict import predict
from .table import as_html, as_text, summarise


class PosteriorMode(NamedTuple):
    #: Of the posterior's mass.
    share: float
    #: Of each continuous latent, within this mode.
    median: dict[str, Tensor]


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class InferResult(RefineResult):
    """What :func:`infer` returns. Print it for the verdict and a table by site.

    It also has the fields of :class:`RefineResult`, and ``samples`` includes discrete latents.
    """

    #: The modes that matter, heaviest first.
    modes: tuple[PosteriorMode, ...]
    #: The log of the model's marginal likelihood, over all of those modes, and its standard
    #: error. Relabelled copies of a mode count once. With approximate draws it is the ELBO.
    log_evidence: float
    log_evidence_se: float = math.nan
    #: The guide that was fitted in the heaviest mode, perhaps only briefly.
    guide: AutoStructuredCopula
    model: Callable[..., Any]
    #: Whether the draws are the guide's own, because no chains were run.
    approximate: bool = False
    #: The values of the model's own parameters with which the draws were made.
    parameters: dict[str, Tensor] | None = None

    def predict(
        self, *args: Any, from_prior: bool | Sequence[str] = False, **kwargs: Any
    ) -> dict[str, Tensor]:
        """Run the model at each draw, on new arguments, which may be of another size.

        You get draws of shape ``(num_samples, ...)`` for each site that is not taken from
        ``samples``. An observed site is drawn anew, whether or not you pass its data. The sites
        after it see the data that you pass, and not its new draws. To simulate forwards, as in a
        time series, pass ``None`` for the data. Handlers around the call, such as
        ``poutine.do``, apply to the model.

        :param args: Passed to the model, as are ``kwargs``.
        :param from_prior: The latents to draw from their prior given the rest, such as the effects
            of new groups. ``True`` stands for all whose shape no longer fits. A model that
            declares this keyword gets it instead.
        """
        if from_prior is not False and declares(self.model, "from_prior", len(args)):
            kwargs, from_prior = kwargs | {"from_prior": from_prior}, False
        with (
            tool_call(args, kwargs) as (args, kwargs),
            with_parameters(self.model, self.parameters or {}) as model,
            inside_handlers(model) as handled,
        ):
            return predict(handled, self.samples, args, kwargs, from_prior)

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
        return lines + [f"- {line}" for line in self.problems + self.notes]

    def _table(self) -> list[list[str]]:
        return summarise(self.samples, None if self.approximate else self.num_chains)

    def __repr__(self) -> str:
        return "\n".join([*self._verdict(), "", as_text(self._table())])

    def _repr_html_(self) -> str:
        verdict = "<br>".join(map(html.escape, self._verdict()))
        return f"<p>{verdict}</p>{as_html(self._table())}"
