"""A paragraph of methods for a paper. Each sentence is there only if the result shows that its step was taken."""

from collections.abc import Iterator

from coda_spark.data.limits import MIN_PATIENTS
from coda_spark.results.report.exhibits import Bullets, Section
from coda_spark.results.report.network import network_methods
from coda_spark.results.report.numbers import listed, plain
from coda_spark.results.report.patients import baseline_in
from coda_spark.results.report.references import REFERENCES
from coda_spark.results.report.result_view import ResultView
from coda_spark.rules.exceptions import STATED, RuleWithExceptions
from coda_spark.schemas.result import ASSUMPTIONS, FitResult
from coda_spark.schemas.settings import PRIMARY

_LEARNERS = {
    "auto": "regression with forward selection and shrinkage, with boosted trees where these improved the fit",
    "linear": "linear or logistic regression",
    "forest": "random forests",
    "boosting": "gradient-boosted trees",
    "paper": "least squares, with interactions between the treatment and the covariates",
}
_TERMS = {"interactions": " and their products", "quadratic": ", their products and their squares"}


def methods_text(view: ResultView) -> str:
    paragraph, references = _methods(view)
    return "\n".join([paragraph, "", "References", *references])


def methods_section(view: ResultView) -> Section:
    paragraph, references = _methods(view)
    return Section("methods", "Methods", [paragraph, Section("references", "References", [Bullets(references)])])


def _methods(view: ResultView) -> tuple[str, list[str]]:
    steps = (
        _design,
        _gaps,
        _scores,
        _exceptions,
        _search,
        _sources,
        _value,
        _effects,
        _heterogeneity,
        _checks,
        _software,
    )
    paragraph = " ".join(sentence for step in steps for sentence in step(view))
    return paragraph, [reference for citation, reference in REFERENCES.items() if citation in paragraph]


def _design(view: ResultView) -> Iterator[str]:
    settings, sample = view.settings, f"{view.rows(PRIMARY)} patients"
    if view.unit == "rows":
        sample = f"{view.rows(PRIMARY)} records of {view.mask.count(view.result.counts[PRIMARY].patients)} patients"
    arms = listed(list(map(view.arm_name, view.arms())))
    done = "learned and evaluated a" if view.fit else "evaluated a given"
    yield f"We {done} rule for choosing {'between' if len(view.arms()) == 2 else 'among'} {arms}, in {sample}."
    population = f", in the population given by the sampling weights ({settings.weight})" if settings.weight else ""
    outcome = view.outcome
    yield f"A rule's value was {outcome.name} if every patient followed it{population}; {outcome.better} is better."
    if view.result.survival and not outcome.is_chance:
        yield "That is a restricted mean survival time."
    names = view.names(settings.covariates)
    covariates = f"{len(names):,} baseline covariates" if names[1:] else "one baseline covariate"
    yield f"We adjusted for {covariates} ({'Table 1' if names[6:] and baseline_in(view) else listed(names)})."


def _gaps(view: ResultView) -> Iterator[str]:
    counts, settings = view.result.counts[PRIMARY], view.settings
    states = {state for by_state in view.result.follow_up.values() for state, rows in by_state.items() if rows}
    if any(counts.missing.get(name) for name in settings.covariates):
        yield "Patients with a missing covariate were kept, and the models could use the fact that it was missing."
    if "censored" in states:
        yield (
            "Censored times were replaced by a doubly robust transformation (Rubin and van der Laan, 2007), assuming "
            f"independent censoring given the covariates and the treatment{_given_early_outcomes(view)}."
        )
    if "unknown" in states:
        given = "the covariates, the treatment and the intermediate outcomes"
        yield (
            "Missing outcomes were handled by augmented inverse-probability weighting, assuming that they were missing "
            f"at random given {given if settings.intermediates else 'the covariates and the treatment'}."
        )
    if counts.missing_outcome:
        yield "Patients with no recorded outcome were excluded."
    if counts.missing_treatment:
        is_weighted = settings.missing_outcome == "adjust" and counts.missing_treatment >= MIN_PATIENTS
        given = "the covariates" + " and the outcomes" * (settings.missing_treatment == "by_outcome")
        weights = f", and the others weighted by the inverse of the chance that it was recorded, given {given}"
        yield f"Patients with no recorded treatment were excluded{weights * is_weighted}."


def _given_early_outcomes(view: ResultView) -> str:
    if not (words := view.result.outcome) or not words.intermediates:
        return ""
    early = listed(view.names(words.intermediates))
    models = "the models of the event and of censoring" if words.censored_by else "the model of the event"
    return f", and given early outcomes ({early}), each of which entered {models} from its landmark time on"


def _scores(view: ResultView) -> Iterator[str]:
    settings, counts = view.settings, view.result.counts[PRIMARY]

    def learner(role: str) -> str:
        name = str(settings.learners.get(role, "auto"))
        return _LEARNERS.get(name, f"the estimator {name}")

    yield "Values were estimated by augmented inverse-probability weighting (Robins et al., 1994)."
    models = f"The outcome and the propensity score were each modelled by {learner('outcome')}"
    if view.knows_propensity:
        models = f"The probabilities of treatment were taken as known. The outcome was modelled by {learner('outcome')}"
    elif learner("propensity") != learner("outcome"):
        models = f"The outcome was modelled by {learner('outcome')}, and the propensity by {learner('propensity')}"
    folds = f"{settings.folds}-fold cross-fitting (Chernozhukov et al., 2018)"
    yield f"{models}, {f'using {folds}' if settings.folds > 1 else 'without cross-fitting'}."
    if counts.training_rows < counts.used:
        yield f"The models were trained on a random sample of the {view.unit}, and all {view.unit} were then scored."
    if not view.knows_propensity:
        yield "A causal reading assumes positivity, and either randomisation or no unmeasured confounding."


def _exceptions(view: ResultView) -> Iterator[str]:
    if not (view.fit and isinstance(view.rule, RuleWithExceptions)):
        return
    stated = {each.reason == STATED for each in view.rule._exceptions.contraindications}
    reasons = ["with a stated contraindication"] * (True in stated)
    reasons += ["of a kind that was never or hardly ever given it"] * (False in stated)
    yield (
        f"A treatment was not advised for patients {' or '.join(reasons)}, and giving one to all means to all "
        "who may receive it."
    )


def _search(view: ResultView) -> Iterator[str]:
    if not (fit := view.fit):
        return
    settings = view.settings
    leaves = f", with at least {settings.min_leaf:,} {view.unit} in a leaf" * (settings.min_leaf > 1)
    form = f"decision trees of depth at most {settings.depth}{leaves}"
    if fit.rule["kind"] == "linear":
        form = f"scores that are linear in the covariates{_TERMS.get(settings.basis, '')}"
    rewards = "doubly robust scores (Athey and Wager, 2021)"
    if view.searched_on == "effects":
        rewards = (
            "conditional average treatment effects, from a sparse Bayesian regression (Wang et al., 2020) of the "
            "residualised outcome (Robinson, 1988)"
        )
    yield f"The rule was found by a search over {form}, on {rewards}."
    if settings.rule_covariates and len(settings.rule_covariates) < len(settings.covariates):
        yield f"It could use only {listed(view.names(settings.rule_covariates))}."
    if screening := fit.search.screened:
        yield f"A screen kept {len(screening.kept):,} of {screening.covariates:,} covariates for the search."
    if caps := [f"{100 * share:g}% could get {view.arm_name(arm)}" for arm, share in settings.cap.items()]:
        yield f"At most {listed(caps)}."


def _sources(view: ResultView) -> Iterator[str]:
    if not (read := [name for name in view.result.sources if name in view.result.counts]):
        return
    early, result = listed(view.names(view.settings.intermediates)), view.result
    if having := view.with_outcome:
        yield (
            f"Auxiliary data with the outcome ({listed(having)}) were scored in the same way, each source by models "
            "of its own."
        )
    if (others := [name for name in read if name not in having]) and early:
        through = f"through early outcomes ({early})"
        yield f"Auxiliary data without the outcome ({listed(others)}) were considered, {through}."
    if sites := [name for name in read if name in result.sites]:
        yield f"{listed(sites)} shared only summaries."
    if informing := [name for name in read if view.helped_rule(name)]:
        yield f"Data from {listed(informing)} informed the search for the rule."
    assumption = ASSUMPTIONS.get(view.settings.method, "").replace("Assumes", "assumes", 1)
    if not (lenders := [name for name in read if view.helped_value(name)]):
        yield "The rule's value and gains borrow nothing from these data."
        if result.average_effects and result.average_effects.borrowed:
            yield f"The average effects were calibrated on them (Cai et al., 2021), which {assumption}"
        return
    if view.settings.method == "effects":
        yield (
            f"Values were calibrated on the contrasts between treatments in {listed(lenders)}, which {assumption} The "
            "variance of the effects between sites was integrated over its posterior distribution, so that the "
            "intervals hold on average over sites."
        )
        return
    checks = [result.sources[name].checks.values() for name in lenders]
    tests = "No test found these sources unlike the primary data."
    if not all(each and all(check.passed for check in each) for each in checks):
        tests = "Not every such source had passed a test of that assumption."
    yield f"Values were calibrated on {listed(lenders)} (Cai et al., 2021), which {assumption} {tests}"
    if shifts := [
        f"{plain(size)} in {view.glossary.name(name)}" for name, size in view.settings.max_shift.items() if size
    ]:
        yield f"The intervals allow for a shift of up to {listed(shifts)} (Armstrong and Kolesár, 2021)."


def _value(view: ResultView) -> Iterator[str]:
    if view.fit:
        yield _optimism(view, view.fit)
    elif view.has_unvalued_rows:
        yield "Patients for whom the rule could not be valued were left out of its value."
    if view.result.gains:
        yield "The rule was compared with giving each treatment to all, and with the care that was given."
    yield from network_methods(view)
    if costs := [f"{plain(cost)} for {view.arm_name(arm)}" for arm, cost in view.settings.costs.items()]:
        yield f"Net values count a cost, in units of the outcome, of {listed(costs)}."
    if against := view.result.against:
        rival = "an existing rule" if against.rule else "a guideline"
        yield f"It was also compared with {rival}, on the same patients."
    clustered = ", clustered by patient" * (view.unit == "rows")
    yield f"Confidence intervals are at the {view.level} level, with standard errors from the scores{clustered}."


def _optimism(view: ResultView, fit: FitResult) -> str:
    if not fit.honest_value:
        return "The value was estimated on the patients who chose the rule, with no correction, and so is optimistic."
    if fit.half_samples is None:
        return (
            f"The value was estimated on {view.mask.count(fit.held_out_patients)} patients, each under a rule learned "
            "in the same way without them; it describes those rules, and not the final one."
        )
    cited = "(Efron, 1983; Harrell et al., 1996)"
    if fit.half_samples:
        return (
            f"The final rule's value was estimated on all patients and corrected for optimism {cited}, which was "
            f"measured by repeating the search on {fit.half_samples} random halves of the patients and valuing each "
            "rule on its own half and on the other. Each interval spans both the corrected and the uncorrected one."
        )
    chosen = f", and corrected for the optimism of choosing among the treatments {cited}"
    return f"The search chose one treatment for all, whose value was estimated on all patients{chosen}."


def _effects(view: ResultView) -> Iterator[str]:
    result = view.result
    if effects := result.average_effects:
        ratios = ", with risk ratios and numbers needed to treat," * bool(effects.contrasts[0].risk_ratio)
        curves = " and adjusted survival curves" * bool(result.survival)
        yield f"Average treatment effects{ratios}{curves} were estimated from all patients, by the same estimator."
        if effects.as_permitted:
            yield "In these, patients who could not receive a treatment were counted under the one that replaced it."
    kinds = {each.kind for each in result.subgroups}
    groups = [f"by {each.name}" for each in result.subgroups if each.kind == "covariate"]
    groups += ["by predicted baseline risk (Kent et al., 2020)"] * ("risk" in kinds)
    groups += ["in the rule's groups"] * ("leaves" in kinds)
    if groups:
        tested = any(each.interactions for each in result.subgroups)
        tests = "; tests of interaction were not adjusted for multiplicity" * tested
        yield f"Effects were also estimated {', '.join(groups[:-1])}{' and ' * (len(groups) > 1)}{groups[-1]}{tests}."


def _heterogeneity(view: ResultView) -> Iterator[str]:
    if view.fit and view.fit.patient_effects:
        yield "Each patient's conditional average effect, and its interval, came from Bayesian model averaging."
    if not (found := view.result.heterogeneity):
        return
    yield (
        "Heterogeneity of the effect, as a difference in mean outcome, was tested by score tests for the covariates, "
        "their products and the predicted outcome, combined by a weighted Simes procedure (Simes, 1986)."
    )
    if found.targeting:
        yield (
            "Rank-weighted average treatment effects (Yadlowsky et al., 2021) were estimated by sequential "
            "cross-validation, so that no patient was ranked by a model that had seen them."
        )
    if found.sampled_rows:
        yield f"The joint tests and any ranking used a random sample of {found.sampled_rows:,} {view.unit}."


def _checks(view: ResultView) -> Iterator[str]:
    if baseline_in(view):
        yield (
            "Balance was assessed by standardised mean differences before and after inverse-probability weighting "
            "(Austin and Stuart, 2015)."
        )
    if view.fit and (firmness := view.fit.firmness):
        yield f"The rule's stability was assessed on {firmness.resamples:,} random halves of the patients."
    if (sensitivity := view.result.sensitivity) and sensitivity.given_care.confounding:
        yield "We computed how strong an unmeasured confounder must be to erase each gain (Chernozhukov et al., 2022)."


def _software(view: ResultView) -> Iterator[str]:
    preset = f", under its preset “{view.settings.preset}”" if view.settings.preset else ""
    version = view.result.versions.get("coda-spark", "")
    yield f"The analysis used coda-spark {version}{preset}, which builds on CODA (Cai et al., 2021)."
