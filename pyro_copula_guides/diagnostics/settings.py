"""The tuned numbers of the verdicts. ``benchmarks/ablations.py`` shows what each rule is worth."""

from dataclasses import dataclass


@dataclass(frozen=True)
class VerdictSettings:
    #: The usual limit, of Vehtari and others (2024).
    max_pareto_k: float = 0.7
    #: With fewer effective draws, the weighted marginals are mostly noise.
    min_effective_to_tell: int = 50
    #: This many effective draws keep a shift's own noise under 0.07.
    min_effective_to_pass: int = 200
    #: Weights see only part of an error, as they cannot see where the guide never goes. So a
    #: promise of 0.2 standard deviations needs a shift well under that.
    max_shift: float = 0.075
    #: The worst of a site's many marginals is partly noise, and is allowed this many times that. A
    #: lone one gets nothing: if it is a funnel's scale, its own error is what makes the noise.
    noise_allowance: float = 1.0
    #: In nats. A guide that is far too wide can look fine by all else.
    max_divergence: float = 2.0
    #: With this share of effective draws, no mean can move by much over 0.2, seen or not.
    nearly_exact: float = 0.95
    #: The density falls steeply past a dtype's limit, so this share there stands for much more.
    max_share_at_limit: float = 0.004


VERDICT = VerdictSettings()
