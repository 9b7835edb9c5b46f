"""The README's picture: the quickstart's posterior under both guides."""

from pyro.infer.autoguide import AutoLowRankMultivariateNormal

from examples import challenger
from pyro_copula_guides import AutoGaussianCopula, plot_margins

from .common import FIGURES, Problem, start, train


def main() -> None:
    start()
    problem = Problem(challenger.model, (challenger.FAHRENHEIT, challenger.DAMAGE))
    kinds = (AutoGaussianCopula, AutoLowRankMultivariateNormal)
    guides = {kind.__name__: train(problem, kind(problem.model), 10_000) for kind in kinds}
    exact = challenger.exact_posterior().draws
    figure = plot_margins(guides, exact, reference_label="exact posterior", num_samples=100_000)
    figure.set_size_inches(8, 3.2)
    figure.axes[0].set_xlabel("log odds of O-ring damage at 70 °F")
    figure.axes[1].set_xlabel("rise in the log odds for each 10 °F colder")
    figure.savefig(FIGURES / "challenger.png", dpi=110)


if __name__ == "__main__":
    main()
