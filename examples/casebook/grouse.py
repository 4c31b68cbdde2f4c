"""Black grouse in Italy (Schaub and Kéry 2022, chapter 15): two sexes, and two censuses a year."""

import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from presentation import main

import pymc_popssm as ps

LEVELS = {
    "age": ["juvenile", "adult"],
    "sex": ["female", "male"],
    "season": ["spring", "summer", "autumn", "winter"],
}


def build(folder):
    years = ps.read_table(folder / "black_grouse" / "years.csv")
    radio = pd.read_csv(folder / "black_grouse" / "radio_summary.csv", index_col=list(LEVELS))
    radio = radio.loc[pd.MultiIndex.from_product(LEVELS.values())]
    with pm.Model(coords={"year": years.index} | LEVELS) as model:
        # Monthly survival, the chicks' share of females, chicks for each hen, and detection.
        s, g = pm.Uniform("s", dims=tuple(LEVELS)), pm.Uniform("g")
        rho_mean, rho_sd = pm.Uniform("rho_mean", 0, 5), pm.Uniform("rho_sd")
        rho = pm.LogNormal("rho", pt.log(rho_mean), rho_sd, dims="year")
        p_mean, p_sd = pm.Uniform("p_mean"), pm.Uniform("p_sd", 0, 5)
        p = pt.sigmoid(pm.Normal("logit_p", pm.math.logit(p_mean), p_sd, dims="year"))
        to_spring = s[..., 1] ** 0.5 * s[..., 2] ** 2 * s[..., 3] ** 5 * s[1, :, 0]

        def summer(yearlings, older, rho):
            adults = pm.Binomial.dist(yearlings + older, s[1, :, 0] * s[1, :, 1] ** 2.5)
            brood = pm.Poisson.dist(rho * adults[0])
            chicks = pt.stack([females := pm.Binomial.dist(brood, g), brood - females])
            return {"yearlings": yearlings, "older": older, "adults": adults, "chicks": chicks}

        def first_year(rho):
            return summer(*(pm.DiscreteUniform.dist(1, 100, shape=2) for _ in range(2)), rho)

        def transition(n, rho):
            yearlings = pm.Binomial.dist(n["chicks"], to_spring[0])
            return summer(yearlings, pm.Binomial.dist(n["adults"], to_spring[1]), rho)

        birds = ps.Population(
            "grouse", first_year, transition, inputs={"rho": rho}, time="year", dims="sex"
        )
        leks = years["spring_males"]
        birds.observe("leks", lambda n: pm.Poisson.dist(n["yearlings"][1] + n["older"][1]), leks)
        seen = years[["summer_females", "summer_males"]].to_numpy()
        birds.observe("seen", lambda n, p: pm.Binomial.dist(n["adults"], p), seen, inputs={"p": p})
        pm.Poisson("broods", rho * seen[:, 0], observed=years["summer_chicks"])
        sexed = years[["chicks_sexed", "chicks_female"]].dropna().to_numpy()
        pm.Binomial("sexed", sexed[:, 0], g, observed=sexed[:, 1])
        pm.Binomial("radio", radio["at_risk"].to_numpy(), s.ravel(), observed=radio["survived"])
    return model


if __name__ == "__main__":
    main("grouse", build, lambda idata: ps.plots.trajectory(idata, "grouse_adults"))
