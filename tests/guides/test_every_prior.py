"""Each of Pyro's continuous distributions as a prior with no data, so that the evidence is 0."""

import itertools
import math

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer import Trace_ELBO

from pyro_copula_guides import AutoGaussianCopula, AutoSkewNormalCopula, AutoStructuredCopula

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
#: These are also tried with sparse shapes and extreme scales.
EXTREME = ["AffineBeta", "Beta", "Dirichlet", "Gamma", "HalfCauchy", "InverseGamma", "Kumaraswamy"]
EXTREME += ["LKJCholesky", "LogNormal", "MultivariateNormal", "Pareto", "Uniform", "Weibull"]
QUICK = {"Beta", "Dirichlet", "Gamma", "LKJCholesky", "Uniform"}
CASES = [(name, "mild") for name in PRIORS if name not in REFUSED]
CASES += [(name, setting) for name in EXTREME for setting in list(SETTINGS)[1:]]
GUIDES = itertools.cycle([AutoGaussianCopula, AutoSkewNormalCopula, AutoStructuredCopula])


def model_of(name, setting):
    prior = getattr(dist, name)(*PRIORS[name](*map(torch.tensor, SETTINGS[setting])))
    return lambda: pyro.sample("z", prior.to_event())


def losses_of(model, guide):
    """Their mean is the divergence from the guide to the prior."""
    return torch.tensor([Trace_ELBO().loss(model, guide) for _ in range(100)]).double()


@pytest.mark.parametrize(
    ("name", "setting", "kind"),
    [
        pytest.param(
            name,
            setting,
            kind,
            marks=[] if name in QUICK and setting == "mild" else pytest.mark.slow,
        )
        for (name, setting), kind in zip(CASES, GUIDES, strict=False)
    ],
)
def test_training_brings_a_guide_close_to_every_prior(name, setting, kind):
    guide = kind(model := model_of(name, setting))
    before = losses_of(model, guide)
    train(model, guide, steps=100 if setting == "mild" else 250, rate=0.1)
    after = losses_of(model, guide)
    assert after.mean() > -0.01 - 4 * after.std() / math.sqrt(len(after))
    # Beside a sparse prior's steep wall, one draw in a hundred can make up all of the mean.
    typical = torch.mean if setting == "mild" else torch.median
    assert typical(after) < typical(before) / 2
    assert after.mean() < 0.5 or setting != "mild"


@pytest.mark.parametrize("name", sorted(REFUSED))
def test_a_prior_without_a_proper_density_is_refused_by_name(Guide, name):
    with pytest.raises(ValueError, match="site 'z'"):
        Guide(model_of(name, "mild"))()
