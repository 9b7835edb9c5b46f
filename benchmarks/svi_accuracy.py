"""What plain ``SVI`` reaches with our guides and with Pyro's, on the paper's logistic models."""

from pyro.infer.autoguide import AutoLowRankMultivariateNormal

from examples.models import POLYPHARMACY_LOG_EVIDENCE
from pyro_copula_guides import AutoGaussianCopula, AutoSkewNormalCopula

from .common import LOGISTIC, elbo, header, logistic_problem, row, start, train

COPULAS = [AutoGaussianCopula, AutoSkewNormalCopula]
GUIDES = [AutoLowRankMultivariateNormal, *COPULAS]


def decaying_rate() -> None:
    problem = logistic_problem("polypharmacy")
    title = f"Polypharmacy (log evidence {POLYPHARMACY_LOG_EVIDENCE}), rank 5, 5,000 decaying steps"
    header(title, ["guide", "transform", "ELBO"])
    start()
    peer = train(problem, AutoLowRankMultivariateNormal(problem.model, rank=5), 5000)
    row(type(peer).__name__, "", elbo(problem, peer))
    for kind in COPULAS:
        for transform in ["yeo_johnson", "g_and_h"]:
            start()
            guide = train(problem, kind(problem.model, rank=5, transform=transform), 5000)
            row(kind.__name__, transform, elbo(problem, guide))


def every_default() -> None:
    problem = logistic_problem("polypharmacy")
    title = "Polypharmacy, every default, 3,000 steps at a rate of 0.01"
    header(title, ["seed", *(kind.__name__ for kind in GUIDES)])
    for seed in range(5):
        bounds = []
        for kind in GUIDES:
            start(seed)
            guide = train(problem, kind(problem.model), 3000, first_rate=0.01, decay=1.0)
            bounds.append(elbo(problem, guide, 2000))
        row(seed, *bounds)


def gain_from_skew() -> None:
    header("Rank 3, 10,000 decaying steps", ["data", *(k.__name__ for k in COPULAS), "gain"])
    for name in LOGISTIC:
        problem, bounds = logistic_problem(name), []
        for kind in COPULAS:
            start()
            bounds.append(elbo(problem, train(problem, kind(problem.model, rank=3), 10_000)))
        row(name, *bounds, bounds[1] - bounds[0])


if __name__ == "__main__":
    decaying_rate()
    every_default()
    gain_from_skew()
