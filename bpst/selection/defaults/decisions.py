"""The records of the default's decisions, with their evidence."""

from dataclasses import replace

import numpy as np

from ..._checks.messages import Message, Option
from ...model.model import has_correlated_errors
from ...model.penalties import get_default_penalty
from ...model.spec import ModelSpec
from ...solver.scale import estimate_scale
from ..reml_newton import SelectionResult
from ..report import MODEL_OPTION, Decision
from .error_structure import ErrorStructure

# In −2 log likelihood; independent errors gain so much once in 500 surveys.
_DEVIANCE_THRESHOLD = 10.0


def record_error_decision(
    selection: SelectionResult, error_structure: ErrorStructure, gain: float
) -> SelectionResult:
    """Record the error structure, and warn if the errors are significantly correlated."""
    fit, shared = selection.fit, has_correlated_errors(selection.fit.model)
    layout = error_structure.layout
    evidence = _ERROR_EVIDENCE[layout, shared]
    option = MODEL_OPTION if shared and layout != "lines" else f"shared_errors={shared}"
    decision = Decision("errors", "shared" if shared else "independent", gain, evidence, option)
    warnings: list[str] = []
    if shared and gain > _DEVIANCE_THRESHOLD:
        (errors,) = (term for term in fit.model.terms if term.is_error)
        scale, _ = estimate_scale(fit)
        text = (
            t"The data show shared errors: {errors.format_description(scale)}. The fit and its "
            t"intervals allow for them. Pass {Option('shared_errors', False)} to take all errors "
            t"as independent."
        )
        warnings.append(Message(text, "correlated_errors"))
    return selection.add_notes([decision], warnings)


_ERROR_EVIDENCE = {
    ("area", False): "The observations cover an area, so their errors are taken as independent.",
    ("area", True): "The responses are overdispersed, so each observation has a random effect.",
    ("places", True): "Sites are revisited, so each has a random effect, however small.",
    ("places", False): "Sites are revisited, but the residuals at each are uncorrelated.",
    ("lines", True): "The observations lie along tracks, and their errors are autocorrelated.",
    ("lines", False): "The observations lie along tracks, but their errors are uncorrelated.",
}


def record_inference_decisions(selection: SelectionResult, spec: ModelSpec) -> SelectionResult:
    """Select the covariance type and bias correction, and record the remaining decisions."""
    fit, model, criterion = selection.fit, selection.fit.model, selection.report.criterion
    link, decisions = model.family.link_name, []

    def add_decision(subject: str, choice: str, evidence: str, option: str = MODEL_OPTION) -> None:
        decisions.append(Decision(subject, choice, np.nan, evidence, option))

    if model.space.smoothness == 0 and spec.penalty == get_default_penalty(model.space.degree, 0):
        evidence = "Slopes may jump in this space, so the forms that charge for bends are left out."
        add_decision("penalty", model.penalty.name, evidence, f"penalty='{model.penalty.name}'")
    if spec.is_criterion_unspecified:
        assert criterion is not None
        add_decision("criterion", criterion, _explain_criterion(criterion))
    if model.penalty.has_nugget_prior and model.penalty.free_theta:
        add_decision("noise", "kept above zero", _NUGGET_PRIOR_MESSAGE)
    if model.shore is not None and model.shore.boundary_mode is not None:
        add_decision("shore", "free bowl", _BOUNDARY_MODE_MESSAGE)
    for warning in fit.data.warnings:
        add_decision("pieces", "some not fitted", warning)

    # Theorem 1 assumes a fixed surface and a small λ. A random field with a finite range meets
    # neither condition, and the theorem's standard errors are then up to twice too large.
    covariance = "bayesian" if len(model.penalty.forms) > 1 else "asymptotic"
    if covariance == "bayesian" and fit.problem.p:
        evidence = "Theorem 1 does not cover a surface that is a random field."
        add_decision("standard errors", covariance, evidence)

    if has_correlated_errors(model) and link == "log":
        add_decision(
            "mean", "factor from the rows", "It makes the fitted means add up to the responses."
        )

    is_default = spec.is_criterion_unspecified and not model.family.is_point_process
    corrects = (is_default and link != "identity") or any(t.biases_totals for t in model.terms)
    if corrects and link != "identity":
        evidence = "Under a nonlinear link, means are averaged over the posterior, as totals need."
        add_decision("totals", "corrected for bias", evidence)

    model = replace(model, covariance=covariance, corrects_totals=corrects)
    return selection._replace(fit=replace(fit, model=model)).add_notes(decisions)


def _explain_criterion(criterion: str) -> str:
    if criterion == "blocks":
        return "The rows look like contour lines, which have no errors to model."
    if criterion == "gcv":
        return "It is the paper's rule for the paper's model."
    return "REML chooses λ together with the model's other weights."


_NUGGET_PRIOR_MESSAGE = (
    "A weak prior keeps the search from a surface that passes through every place. It is flat for "
    "any other fit."
)
_BOUNDARY_MODE_MESSAGE = (
    "The shape that is deepest where the shore is furthest goes unpenalized, so that a volume is "
    "not shrunk towards the shore's value."
)
