"""Each of Pyro's continuous distributions as a prior with no data, so that the evidence is 0."""

import math

import pyro
import pyro.distributions as dist
import pytest
import torch

from ..helpers import train

SETTINGS = {"mild": (2.0, 1.0), "sparse, small": (0.05, 1e-4), "sparse, large": (0.05, 1e4)}
ZERO, PAIR, EYE = torch.zeros(()), torch.zeros(2), torch.eye(2)


def vector(scale):
    return dist.MultivariateNormal(PAIR, scale_tril=scale * EYE)


#: From a shape ``a`` and a scale ``s``.
PRIORS = {
    "AVFMultivariateNormal": lambda a, s: (PAIR, s * EYE, torch.zeros(2, 1, 2)),
    "AffineBeta": lambda a, s: (a, a, -s, 3 * s),
    "AsymmetricLaplace": lambda a, s: (ZERO, s, a),
    "Beta": lambda a, s: (a, a),
    "Cauchy": lambda a, s: (ZERO, s),
    "Chi2": lambda a, s: (2 * a,),
    "CoalescentTimes": lambda a, s: (torch.zeros(3), 1 / s),
    "ContinuousBernoulli": lambda a, s: (a / 4,),
    "Delta": lambda a, s: (s,),
    "Dirichlet": lambda a, s: (a.expand(5),),
    "Exponential": lambda a, s: (1 / s,),
    "FisherSnedecor": lambda a, s: (2 * a, 2 * a),
    "FoldedDistribution": lambda a, s: (dist.Normal(s, s),),
    "Gamma": lambda a, s: (a, 1 / s),
    "Gumbel": lambda a, s: (ZERO, s),
    "HalfCauchy": lambda a, s: (s,),
    "HalfNormal": lambda a, s: (s,),
    "InverseGamma": lambda a, s: (a, s),
    "Kumaraswamy": lambda a, s: (a, a),
    "LKJ": lambda a, s: (3, a),
    "LKJCholesky": lambda a, s: (3, a),
    "Laplace": lambda a, s: (ZERO, s),
    "LogNormal": lambda a, s: (s.log(), 1 / a),
    "Logistic": lambda a, s: (ZERO, s),
    "LogisticNormal": lambda a, s: (PAIR, 1 / a),
    "LowRankMultivariateNormal": lambda a, s: (PAIR, s * torch.ones(2, 1), s**2 + PAIR),
    "MaskedMixture": lambda a, s: (PAIR.bool(), dist.Normal(ZERO, s), dist.Cauchy(ZERO, s)),
    "MixtureOfDiagNormals": lambda a, s: (s * EYE, s * torch.ones(2, 2), PAIR),
    "MixtureOfDiagNormalsSharedCovariance": lambda a, s: (s * EYE, s + PAIR, PAIR),
    "MixtureSameFamily": lambda a, s: (dist.Categorical(logits=PAIR), dist.Gamma(a + PAIR, 1 / s)),
    "MultivariateNormal": lambda a, s: (PAIR, s**2 * EYE),
    "MultivariateStudentT": lambda a, s: (a, PAIR, s * EYE),
    "Normal": lambda a, s: (ZERO, s),
    "OMTMultivariateNormal": lambda a, s: (PAIR, s * EYE),
    "Pareto": lambda a, s: (s, a),
    "RelaxedBernoulli": lambda a, s: (a, ZERO + 0.3),
    "RelaxedOneHotCategorical": lambda a, s: (a, torch.ones(3) / 3),
    "SineBivariateVonMises": lambda a, s: (ZERO, ZERO, a, a, ZERO),
    "SineSkewed": lambda a, s: (dist.VonMises(PAIR, a).to_event(1), PAIR + 0.1),
    "SkewLogistic": lambda a, s: (ZERO, s, a),
    "SoftAsymmetricLaplace": lambda a, s: (ZERO, s, a),
    "SoftLaplace": lambda a, s: (ZERO, s),
    "StableWithLogProb": lambda a, s: (ZERO + 1.5, ZERO, s),
    "StudentT": lambda a, s: (a, ZERO, s),
    "Uniform": lambda a, s: (s, 2 * s),
    "VonMises": lambda a, s: (ZERO, 1 / s),
    "Weibull": lambda a, s: (s, a),
    "GaussianHMM": lambda a, s: (vector(s), EYE / 2, vector(s), EYE, vector(s), None, 2),
}
REFUSED = {"CoalescentTimes", "Delta", "SineBivariateVonMises", "SineSkewed", "VonMises"}
#: Pyro's own densities, or their gradients, overflow at values that these priors make likely.
BEYOND_PYRO = {
    ("Gumbel", "sparse, small"),
    ("LKJ", "sparse, small"),
    ("LKJ", "sparse, large"),
    ("SoftAsymmetricLaplace", "sparse, small"),
    ("SoftAsymmetricLaplace", "sparse, large"),
}
SPARSE = {"AffineBeta", "Beta", "Chi2", "Dirichlet", "InverseGamma", "Kumaraswamy", "Pareto"}
CASES = [(name, each) for name in PRIORS for each in SETTINGS if (name, each) not in BEYOND_PYRO]


@pytest.mark.parametrize(("name", "setting"), CASES)
@pytest.mark.parametrize("steps", [12, pytest.param(250, marks=pytest.mark.slow)])
def test_every_prior_trains_or_is_refused_by_name(Guide, name, setting, steps):
    prior = getattr(dist, name)(*PRIORS[name](*map(torch.tensor, SETTINGS[setting])))

    def model():
        pyro.sample("z", prior.to_event())

    # The short run starts as wide as a bounded latent's sparse prior makes the long one.
    is_wide = steps < 100 and setting != "mild" and name in SPARSE
    guide = Guide(model, init_scale=30.0 if is_wide else 0.1)
    if name in REFUSED:
        with pytest.raises(ValueError, match="site 'z'"):
            guide()
        return
    losses = torch.tensor(train(model, guide, steps=steps, rate=0.2))
    assert losses.isfinite().all()
    assert all(parameter.isfinite().all() for parameter in guide.parameters())
    last = losses[steps // 2 :].double()
    assert -last.mean() < 0.01 + 4 * last.std() / math.sqrt(len(last))
    if steps > 100 and setting == "mild":  # the loss is the divergence, over 1.5 at the start
        assert last.mean() < 0.5
