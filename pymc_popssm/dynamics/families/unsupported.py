"""What to tell a user whose population has a draw of no family."""

from pymc_popssm.dynamics.families import FAMILIES
from pymc_popssm.dynamics.families.composed import WRITERS

_ANY = (
    "arithmetic on those, such as its quantile `pm.icdf(dist, pm.Uniform.dist(shape=shape))`; or "
    "as a variable of the model with a value for each interval, which you give in `inputs`"
)
_MIXTURE = "a `pm.Categorical.dist(w)` or `pm.Bernoulli.dist(psi)` that chooses among the draws"
#: By the name of PyMC's operation.
_RECIPES = {
    "Cauchy": "`pm.StudentT.dist(1, mu=alpha, sigma=beta)`",
    "Censored": "`pm.math.clip(draw, lower, upper)`",
    "DiracDelta": "the value itself",
    "DirichletMultinomial": "`pm.Multinomial.dist(n, pm.Dirichlet.dist(a))`",
    "Exponential": "`pm.Gamma.dist(1, lam)`",
    "Geometric": "`1 + pm.NegativeBinomial.dist(n=1, p=p)`",
    "HalfCauchy": "`abs(pm.StudentT.dist(1, sigma=beta))`",
    "HalfNormal": "`pm.TruncatedNormal.dist(0, sigma, lower=0)`",
    "HalfStudentT": "`abs(pm.StudentT.dist(nu, sigma=sigma))`",
    "Hurdle": _MIXTURE,
    "HyperGeometric": "`pm.Binomial.dist(n, k / N)`, an approximation for a small share n / N",
    "InvGamma": "`1 / pm.Gamma.dist(alpha, beta)`",
    "LogitNormal": "`pm.math.sigmoid(pm.Normal.dist(mu, sigma))`",
    "MarginalMixture": _MIXTURE,
    "Mixture": _MIXTURE,
    "MvStudentT": "`mu + pm.MvNormal.dist(0, scale) / pm.math.sqrt(pm.Gamma.dist(nu / 2, nu / 2))`",
    "ZeroSumNormal": "`x - x.mean()`, where `x = pm.Normal.dist(0, sigma, shape=shape)`",
}


def advice(name: str) -> str:
    """How to write a draw of this distribution with those that a year may have."""
    names = ", ".join(sorted(["Bernoulli", *WRITERS, *(family.__name__ for family in FAMILIES)]))
    return f"The draws are {names}. Write this one as {_RECIPES.get(name.lstrip('_'), _ANY)}."
