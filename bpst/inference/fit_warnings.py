"""Warnings that every fit checks for. ``check()`` runs the costlier diagnostics."""

from .._checks.messages import Message, Option
from ..selection.response_range import OVERSHOOT_THRESHOLD, ResponseRange, compute_surface_range
from .estimate import FitStatistics

_MAX_DISPERSION = 4.0  # deviance per degree of freedom at which standard errors are halved
OVERDISPERSED_POLYGONS_MESSAGE = Message(
    t"Counts for polygons must be Poisson. If they are overdispersed, fit the logarithm of each "
    t"rate as a Gaussian response, or fit a point in each polygon with "
    t"{Option('family', 'negative_binomial')}."
)


def add_fit_warnings(fit: FitStatistics, has_polygons: bool) -> FitStatistics:
    """Return the fit with warnings of overshoot and of overdispersion."""
    if (span := fit.response_range) and span.compute_overshoot(
        fit.mean_surface
    ) > OVERSHOOT_THRESHOLD:
        text = t"{describe_surface_range(fit, span)} {suggest_overshoot_remedy(fit, has_polygons)}"
        fit = fit.add_warnings(Message(text, "overshoot"))
    ratio = fit.deviance / max(fit.counts.sum() - fit.edf, 1)
    if fit.family.has_known_scale and ratio > _MAX_DISPERSION and not fit.family.is_point_process:
        problem = (
            f"The deviance is {ratio:.3g} times what the {fit.family.name} family allows, so "
            "standard errors are far too small. See check() for remedies."
        )
        return fit.add_warnings(Message(problem, "overdispersion"))
    return fit


def describe_surface_range(fit: FitStatistics, span: ResponseRange) -> str:
    """Compare the surface with the ``span`` of the responses less the covariates and terms."""
    overshoot = span.compute_overshoot(fit.mean_surface)
    if fit.family.link_name == "log":
        return (
            f"The surface's highest mean is {1 + overshoot:.3g} times the highest response, "
            "allowing for any covariates and offset."
        )
    low, high = compute_surface_range(fit.surface)
    reference = "y less the covariates' terms" if len(fit.params) else "the data"
    return (
        f"The surface runs from {low:.4g} to {high:.4g}, and {reference} from {span.low:.4g} to "
        f"{span.high:.4g}: it leaves that range by {overshoot:.0%} of its width."
    )


def suggest_overshoot_remedy(fit: FitStatistics, has_polygons: bool) -> Message:
    """Return the remedies for overshoot, most likely cause first."""
    advice = t"It is extrapolated far beyond the data. "
    if has_polygons and fit.family.link_name == "log":
        return Message(advice + t"{OVERDISPERSED_POLYGONS_MESSAGE}")
    advice += t"Unless that is real, try "
    if fit.family.name == "poisson":
        advice += t"{Option('family', 'negative_binomial')}, for overdispersed counts; or "
    if not fit.penalty.is_proper:
        advice += t"{Option('penalty', 'auto')}, which reverts to the mean far from the data; or "
    if fit.selection.criterion == "gcv" and not has_polygons:
        advice += t"{Option('criterion', 'blocks')}; or "
    return Message(advice + t"{Option('boundary_value')}; or a domain trimmed to the sampled area.")
