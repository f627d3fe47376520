"""The works that the paragraph of methods may cite, each under the text of its citation."""

REFERENCES = {
    "Armstrong and Kolesár, 2021": (
        "Armstrong TB, Kolesár M. Sensitivity analysis using approximate moment condition models. "
        "Quant Econ. 2021;12(1):77-108."
    ),
    "Athey and Wager, 2021": (
        "Athey S, Wager S. Policy learning with observational data. Econometrica. 2021;89(1):133-161."
    ),
    "Austin and Stuart, 2015": (
        "Austin PC, Stuart EA. Moving towards best practice when using inverse probability of treatment weighting "
        "(IPTW) using the propensity score to estimate causal treatment effects in observational studies. "
        "Stat Med. 2015;34(28):3661-3679."
    ),
    "Cai et al., 2021": (
        "Cai H, Lu W, Song R. Calibrated optimal decision making with multiple data sources and limited outcome. "
        "arXiv:2104.10554. 2021."
    ),
    "Chernozhukov et al., 2018": (
        "Chernozhukov V, Chetverikov D, Demirer M, et al. Double/debiased machine learning for treatment and "
        "structural parameters. Econom J. 2018;21(1):C1-C68."
    ),
    "Chernozhukov et al., 2022": (
        "Chernozhukov V, Cinelli C, Newey W, Sharma A, Syrgkanis V. Long story short: omitted variable bias in causal "
        "machine learning. NBER Working Paper 30302. 2022."
    ),
    "Efron, 1983": (
        "Efron B. Estimating the error rate of a prediction rule: improvement on cross-validation. "
        "J Am Stat Assoc. 1983;78(382):316-331."
    ),
    "Harrell et al., 1996": (
        "Harrell FE, Lee KL, Mark DB. Multivariable prognostic models: issues in developing models, evaluating "
        "assumptions and adequacy, and measuring and reducing errors. Stat Med. 1996;15(4):361-387."
    ),
    "Kent et al., 2020": (
        "Kent DM, Paulus JK, van Klaveren D, et al. The Predictive Approaches to Treatment effect Heterogeneity (PATH) "
        "statement. Ann Intern Med. 2020;172(1):35-45."
    ),
    "Robins et al., 1994": (
        "Robins JM, Rotnitzky A, Zhao LP. Estimation of regression coefficients when some regressors are not always "
        "observed. J Am Stat Assoc. 1994;89(427):846-866."
    ),
    "Robinson, 1988": ("Robinson PM. Root-N-consistent semiparametric regression. Econometrica. 1988;56(4):931-954."),
    "Rubin and van der Laan, 2007": (
        "Rubin D, van der Laan MJ. A doubly robust censoring unbiased transformation. Int J Biostat. 2007;3(1):4."
    ),
    "Simes, 1986": (
        "Simes RJ. An improved Bonferroni procedure for multiple tests of significance. Biometrika. 1986;73(3):751-754."
    ),
    "Wang et al., 2020": (
        "Wang G, Sarkar A, Carbonetto P, Stephens M. A simple new approach to variable selection in regression, with "
        "application to genetic fine mapping. J R Stat Soc Series B. 2020;82(5):1273-1300."
    ),
    "Yadlowsky et al., 2021": (
        "Yadlowsky S, Fleming S, Shah N, Brunskill E, Wager S. Evaluating treatment prioritization rules via "
        "rank-weighted average treatment effects. arXiv:2111.07966. 2021."
    ),
}
