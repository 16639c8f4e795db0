"""A paragraph on how a model was fitted, for a paper, with its references."""

from typing import Any

from occusk import __version__
from occusk._describe.fit_test import FitTest
from occusk._describe.results import Results
from occusk._estimation.hyperpriors import spread_prior
from occusk._fit import DrawsFit
from occusk._numerics.community.hierarchy import HalfCauchy

_REFERENCES = {
    "Clark 2022": (
        "Fast and efficient approaches to large-scale occupancy models. Thesis, "
        "University of Cape Town."
    ),
    "Dorazio and Royle 2005": "Journal of the American Statistical Association 100, 389–398.",
    "Fuglstad et al. 2019": "Journal of the American Statistical Association 114, 445–452.",
    "Hutchinson et al. 2011": "AAAI Conference on Artificial Intelligence 25, 1343–1348.",
    "Hutchinson et al. 2015": "Methods in Ecology and Evolution 6, 949–959.",
    "Karavarsamis 2014": "Methods for estimating occupancy. Thesis, University of Melbourne.",
    "Leecaster 1999": (
        "The autologistic model with covariates for sample data. Dissertation, "
        "Colorado State University."
    ),
    "MacKenzie and Bailey 2004": (
        "Journal of Agricultural, Biological, and Environmental Statistics 9, 300–318."
    ),
    "MacKenzie et al. 2002": "Ecology 83, 2248–2255.",
    "MacKenzie et al. 2003": "Ecology 84, 2200–2207.",
    "Miller et al. 2011": "Ecology 92, 1422–1428.",
    "Nichols et al. 2007": "Ecology 88, 1395–1400.",
    "Nichols et al. 2008": "Journal of Applied Ecology 45, 1321–1329.",
    "Rota et al. 2016": "Methods in Ecology and Evolution 7, 1164–1173.",
    "Royle 2004": "Biometrics 60, 108–115.",
    "Royle and Link 2006": "Ecology 87, 835–841.",
    "Royle and Nichols 2003": "Ecology 84, 777–790.",
    "Vecchia 1988": "Journal of the Royal Statistical Society B 50, 297–312.",
}
#: Descriptions of models, keyed by a process unique to the family, or by the estimator's name.
_MODELS = {
    "colonization": "a dynamic occupancy model (MacKenzie et al. 2003)",
    "independent seasons": "a multi-season occupancy model without colonisation or extinction",
    "abundance": "a model of abundance-induced heterogeneity (Royle and Nichols 2003)",
    "counted animals": "an N-mixture model, with a Poisson number of animals per site (Royle 2004)",
    "certainty": "an occupancy model with certain and uncertain detections (Miller et al. 2011)",
    "false_positive": "an occupancy model with false positives (Royle and Link 2006)",
    "classification": "a multi-state occupancy model (Nichols et al. 2007)",
    "availability": "a multi-scale occupancy model (Nichols et al. 2008)",
    "species": "an occupancy model of interacting species (Rota et al. 2016)",
    "CommunityOccupancy": "a community occupancy model (Dorazio and Royle 2005)",
    "SpatialOccupancy": "a single-season occupancy model with a spatial field (Clark 2022)",
    "AutologisticOccupancy": "an autologistic occupancy model (Leecaster 1999)",
    "NaiveOccupancy": "a regression of detection at each site, which ignores imperfect detection,",
}
_METHODS = {
    "TwoStageOccupancy": "in two stages, detection first (Karavarsamis 2014)",
    "ConstantOccupancy": "with the estimators of Karavarsamis (2014)",
    "VariationalOccupancy": "by variational Bayes (Clark 2022)",
    "BoostedOccupancy": "by gradient boosting of regression trees (Hutchinson et al. 2011)",
    "EMOccupancy": "by expectation-maximisation",
    "NaiveOccupancy": "directly",
    "OccupancyGAM": "by penalised likelihood, with any smoothing chosen by the marginal likelihood",
}


def priors(results: Results) -> dict[str, str]:
    """Return a description of each prior of a Bayesian fit, keyed by the parameters it is on."""
    given: dict[str, Any] = results.model.get_params()
    if not results.fit.is_posterior:
        return {}
    of = "standardised coefficients" if given.get("standardize") else "coefficients"
    of = (
        f"community means of the {of}"
        if results.fit.encoder.structure.community is not None
        else of
    )
    found = {of: f"normal with mean {given['prior_mean']} and variance {given['prior_variance']}"}
    if given["prior_variance"] is None:
        found[of] = "the estimator's default normal distributions"
    formulas = results.fit.encoder.layout.formulas.values()
    if any(f.bases or any(not t.field for t in f.random) for f in formulas):
        found["standard deviations"] = (
            "as given in sd_prior, and otherwise half-t on 3 degrees of freedom with scale 1.5"
            if isinstance(given["sd_prior"], dict)
            else f"half-t on 3 degrees of freedom with scale {given['sd_prior']}"
        )
    if any(t.series and t.series.kind == "ar1" for f in formulas for t in f.random):
        found["autocorrelations"] = "uniform from -1 to 1"
    if any(t.field for f in formulas for t in f.random):
        usual = "of penalised complexity (Fuglstad et al. 2019), with a mean sd of 1"
        found["fields"] = "as given in field_prior" if given["field_prior"] else usual
    if "spread_prior" in given:
        spread = spread_prior(given["spread_prior"])
        found["spreads between species"] = (
            f"half-Cauchy with scale {spread.scale:g}"
            if isinstance(spread, HalfCauchy)
            else f"inverse gamma on the variance, with shape {spread.shape:g} and scale "
            f"{spread.scale:g}"
        )
    for key, name in (
        ("tau_prior", "field's precision"),
        ("neighbor_prior", "neighbour coefficient"),
    ):
        if key in given:
            found[name] = (
                "gamma with shape 0.5, scaled to give the field's sd a median of 1"
                if isinstance(given[key], str)
                else "gamma with shape {:g} and rate {:g}".format(*given[key])
            )
    return found


def _method(results: Results) -> str:
    fit, given = results.fit, results.model.get_params()
    if fit.encoder.owner in _METHODS:
        return _METHODS[fit.encoder.owner]
    if fit.is_posterior:
        return (
            f"by Markov chain Monte Carlo ({given['n_chains']} chains of {given['n_draws']} draws "
            f"after warm-up; largest R-hat {results.diagnosed['r_hat'].max():.3f})"
        )
    if penalty := results.penalty:
        chosen = ", chosen by cross-validation" * ("cv" in given)
        return (
            f"by penalised likelihood (Hutchinson et al. 2015), "
            f"with the {penalty.kind} penalty of weight {penalty.alpha:.3g}{chosen}"
        )
    return "by maximum marginal likelihood" if fit.encoder.has_groups else "by maximum likelihood"


def methods(results: Results, test: FitTest) -> tuple[str, list[str]]:
    """Return the methods paragraph, and the references that it cites."""
    fit, structure, given = results.fit, results.fit.encoder.structure, results.model.get_params()
    keys = {*structure.members, fit.encoder.owner, "species" * structure.interacting}
    if "abundance" in keys and structure.chain.density is not None:
        keys = {"counted animals"}
    usual = "a single-season occupancy model (MacKenzie et al. 2002)"
    if structure.chain.is_memoryless:
        keys = {"independent seasons"}
    model = next((text for key, text in _MODELS.items() if key in keys), usual)
    sentences = [
        f"We fitted {model} to {fit.n_visits:,} visits at {fit.n_sites:,} sites "
        f"{_method(results)}, in occusk {__version__}."
    ]
    observation = given.get("family__observation")
    if observation is not None and not structure.has_fast_path:
        sentences.append(
            f"The records of each visit followed the observation model {observation!r}."
        )
    for name in [name for name in results.processes if structure.members[name]]:
        formula, link = (
            given.get(structure.argument(name) or "", "1"),
            fit.encoder.links[structure.members[name][0]],
        )
        terms = (
            "was constant"
            if formula in ("1", None)
            else f"depended on {formula} ({link.name} link)"
        )
        sentences.append(
            f"{name.replace('_', '-').capitalize()}{' probability' * (name == 'false_positive')} "
            f"{terms}."
        )
    if any(t.field for f in fit.encoder.layout.formulas.values() for t in f.random):
        sentences.append(
            "The term gp is a Matérn Gaussian process, approximated by nearest neighbours "
            "(Vecchia 1988)."
        )
    if structure.chain.is_memoryless:
        sentences.append(
            "The index is the mean probability of occupancy over the surveyed sites, averaged over "
            "the uncertainty of any site and season effects."
        )
    sentences += [f"The prior of the {name} was {text}." for name, text in priors(results).items()]
    if fit.encoder.sampling:
        sentences.append("Sites had sampling weights, and errors are sandwich estimates.")
    if results.n_bootstrap:
        sentences.append(f"Intervals are percentiles of {results.n_bootstrap} bootstrap samples.")
    if test.record:
        kind = (
            "a posterior predictive check"
            if isinstance(fit, DrawsFit)
            else "a parametric bootstrap"
            + " (MacKenzie and Bailey 2004)" * (test.record["test"] == "mackenzie-bailey")
        )
        sentences.append(
            f"Fit was assessed by {kind} of {test.record['n_resamples']} simulated surveys (p = "
            f"{test.record['p_value']:.2g})."
        )
    text = " ".join(sentences)
    cited = (key for key in _REFERENCES if key in text.replace(" (2", " 2"))
    return text, [f"{key[:-5]} ({key[-4:]}). {_REFERENCES[key]}" for key in cited]
