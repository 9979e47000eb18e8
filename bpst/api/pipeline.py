"""The input pipeline that every entry point shares.

``fit_inputs`` validates the options into a specification, reads the observations, checks the
combination of features, fits each candidate mesh, and returns the best fit.
"""

from dataclasses import replace
from functools import partial
from operator import attrgetter

import numpy as np

from .._checks import deduplicate_warnings, warn
from .._checks.errors import ParameterError
from .._checks.messages import Message, Option
from ..families._counts import PoissonProcess
from ..families._measured import CensoredGaussian
from ..inference.confounding import adjust_for_confounding
from ..inference.estimate import FitStatistics
from ..inference.estimation import Refitter, estimate_model
from ..inference.fitted_model import FittedModel, build_observation_table
from ..inference.replay import (
    compute_mean_weight,
    convert_weight_unit,
    estimate_family_parameters,
    record_reference_values,
)
from ..inference.separation import check_separation
from ..mesh._triangulation import Triangulation, get_mesh_arrays
from ..model.spec import DomainSpec, ModelSpec
from ..model.terms import get_formula_functions
from ..model.terms.term import find_unpenalized_columns
from ..selection.mesh_refinement import MeshRefiner
from ..selection.report import MODEL_OPTION, Decision, MeshTrial
from ..spline._space import SplineSpace
from ..table._censoring import format_censored_counts, validate_censoring_direction
from ..table._frames import get_column
from ..table._placement import NO_DOMAIN, ProjectedObservations, validate_coordinate_covariates
from ..table._response import (
    check_response,
    encode_binary_labels,
    get_censored_family,
    validate_response_bounds,
)
from ..table._sample import read_observation_data
from .boundary_values import validate_covariate_origin, validate_link_scale
from .combinations import check_combinations, find_argument_features, find_model_features
from .discretization import build_boundary_constraints, discretize_model
from .duplicates import drop_duplicates
from .hurdle import fit_hurdle
from .inputs import Inputs, ValidatedInputs
from .meshes import generate_meshes
from .model_size import fit_sufficient_model
from .options import Domain, Options
from .placement import check_same_domain, place_observations
from .polygons import apply_polygon_exposure, check_polygon_components, read_polygons
from .results import Results
from .specification import build_spec
from .user_penalties import describe_coordinates, tabulate_penalty
lazy from ..table._sample import read_dask_data
lazy from .events import read_event_inputs
lazy from .formula import read_table_inputs

_INTERPOLATION_TOLERANCE = 1e-6  # relative to the total weight or the range of the response
_BOUNDARY_TOLERANCE = 0.01  # relative to the range of the response


def fit_inputs(inputs: Inputs, domain: Domain, options: Options) -> Results:
    """Fit the model that ``options`` describes to ``inputs``."""
    inputs = replace(inputs, offset=options.offset, censored=options.censored)
    check_combinations(find_argument_features(inputs, domain, options))
    fit_model = partial(fit_sufficient_model, _fit_single_model)
    if options.is_hurdle:
        return fit_hurdle(fit_model, inputs, domain, options)
    return fit_model(inputs, domain, options)


@deduplicate_warnings()
def _fit_single_model(inputs: Inputs, domain: Domain, options: Options) -> Results:
    notes: list[str] = []
    spec, projected, design, source, maps = _read_inputs(inputs, domain, options, notes)
    link, calls = spec.family.link_name, design.calls if design else []
    terms = tuple(get_formula_functions()[call.function].from_call(call, link) for call in calls)
    spec = replace(spec, terms=terms, survey_layout=inputs.survey_layout)
    if not inputs.has_common_mean:
        spec = replace(spec, penalty=replace(spec.penalty, has_common_mean=False))
    if inputs.censored is not None and (codes := projected.data.censored) is not None:
        marks = inputs.censored
        if isinstance(marks, str):
            marks = get_column(inputs.table, marks)
        validate_censoring_direction(projected.data.y, codes, projected.data.response, marks)
    check_combinations(find_model_features(spec, projected.data))
    spec, projected, decisions = _adapt_to_observations(spec, projected, notes)
    mean_weight = compute_mean_weight(projected.data.weights)
    if spec.model is not None:
        spec = _convert_given_model(spec, mean_weight, keeps_lam=options.lam is not None)
    best, refiner = _select_best_fit(ValidatedInputs(spec, projected, design), notes)
    if spec.model is not None:
        best = estimate_family_parameters(best)
    best = record_reference_values(best, mean_weight)
    if spec.adjusts_confounding:
        best = adjust_for_confounding(best, refiner.max_triangles if refiner else 0)
    fitted = replace(best, source=source, covariate_maps=maps)
    fit = fitted.statistics.add_decisions(*decisions) if spec.model is None else fitted.statistics
    warnings = [warn(message, "separation") for message in check_separation(fitted)]
    warnings += map(warn, fit.selection.warnings)
    return Results(replace(fitted, statistics=fit, notes=(*fitted.notes, *warnings)))


def _convert_given_model(spec: ModelSpec, mean_weight: float, keeps_lam: bool) -> ModelSpec:
    """Convert the model to the unit of the new weights. An explicit ``lam`` is in that unit."""
    assert spec.model is not None
    model = convert_weight_unit(spec.model, mean_weight)
    model = replace(model, lam=spec.model.lam) if keeps_lam else model
    return replace(spec, model=model, lam=model.lam, family=model.family)


def _read_inputs(
    inputs: Inputs, domain: Domain, options: Options, notes: list[str]
) -> ValidatedInputs:
    """Build the specification, and validate and locate the observations."""
    if inputs.is_events:
        spec = build_spec(domain, replace(options, family=PoissonProcess(), shared_errors=None))
        is_clustered = options.shared_errors is not False
        return read_event_inputs(inputs, spec, notes, is_clustered=is_clustered)
    spec = build_spec(domain, options)
    if inputs.table is not None:
        return read_table_inputs(inputs, spec, notes)
    y, z, weights, offset = inputs.response, inputs.covariates, inputs.weights, inputs.offset
    if inputs.is_dask:
        mesh = spec.domain.region if spec.model is None else spec.model.space.mesh
        assert isinstance(mesh, Triangulation)
        if spec.model is not None and isinstance(spec.domain.region, Triangulation):
            check_same_domain(spec.domain.region, mesh)
        data = read_dask_data(inputs.points, y, z, weights, offset)
        return ValidatedInputs(spec, ProjectedObservations(data, mesh))
    spec, points, shapes = read_polygons(spec, inputs.points, inputs.crs, notes)
    if spec.family.name == "binomial":
        y = encode_binary_labels(y, notes)
    data = read_observation_data(points, y, z, weights, inputs.crs, offset, inputs.censored)
    return ValidatedInputs(spec, place_observations(spec, replace(data, polygons=shapes), notes))


def _adapt_to_observations(
    spec: ModelSpec, projected: ProjectedObservations, notes: list[str]
) -> tuple[ModelSpec, ProjectedObservations, list[Decision]]:
    """Apply censoring, deduplication and polygon exposure, and validate the response."""
    codes, decisions = projected.data.censored, []
    if spec.domain.region is None and spec.model is None:
        decisions.append(Decision("domain", "convex hull", np.nan, NO_DOMAIN, "domain=res.mesh"))
    if codes is not None and codes.any():
        notes.append(evidence := format_censored_counts(codes))
        if not isinstance(spec.family, CensoredGaussian):
            spec = replace(spec, family=get_censored_family(projected.data))
            decisions.append(Decision("family", spec.family.name, np.nan, evidence, MODEL_OPTION))
    if spec.drop_duplicates:
        projected, duplicates = drop_duplicates(projected, spec.family)
        notes += [warn(decision.evidence, "duplicate_observations") for decision in duplicates]
        decisions += duplicates
        if spec.model is None:  # so that a bootstrap with this model keeps its resampled rows
            spec = replace(spec, drop_duplicates=bool(duplicates))
    if spec.penalty.absorbs_planes and spec.dirichlet is spec.domain.boundary_value is None:
        unpenalized = find_unpenalized_columns(spec.terms, len(projected.data.names))
        validate_coordinate_covariates(
            projected, np.flatnonzero(unpenalized), always=spec.penalty.has_independent_weights
        )
    if projected.data.polygons is not None:
        spec, data = apply_polygon_exposure(spec, projected.data, notes)
        projected = projected._replace(data=data)
    notes += check_response(projected.data, spec.family)
    validate_response_bounds(projected.data, spec.bounds)
    return spec, projected, decisions


def _select_best_fit(
    inputs: ValidatedInputs, notes: list[str]
) -> tuple[FittedModel, MeshRefiner | None]:
    """Return the fit on the mesh with the lowest GCV or, for a non-Gaussian family, AIC. Also
    return the refiner of an automatic mesh."""
    best, trials = None, list[MeshTrial]()
    get_score = attrgetter("gcv" if inputs.spec.family.is_quadratic else "aic")
    try:
        for mesh, refiner in generate_meshes(inputs.spec, inputs.projected):
            fitted = _fit_on_mesh(mesh, refiner, inputs, notes)
            trials += [*(refiner.trials if refiner else []), *fitted.mesh_trials]
            if best is None or get_score(*fitted.mesh_trials) < get_score(*best.mesh_trials):
                best = fitted
    except MemoryError as error:
        raise ParameterError(
            "The fit ran out of memory. Use fewer triangles or levels or a lower degree, or raise "
            "any ulimit.",
            "n_triangles",
            "out_of_memory",
        ) from error
    assert best is not None
    return replace(best, mesh_trials=tuple(trials)), refiner


def _fit_on_mesh(
    mesh: Triangulation, refiner: MeshRefiner | None, inputs: ValidatedInputs, notes: list[str]
) -> FittedModel:
    space, table, terms, structure = discretize_model(
        inputs.spec, projected := inputs.projected, mesh
    )
    data, spec = projected.data, replace(inputs.spec, terms=terms)
    notes = [*space.mesh.notes, *notes, *_check_space_dimension(space)]
    is_constrained = spec.dirichlet is not None or spec.domain.boundary_value is not None
    check_polygon_components(spec, table.get_operator(), space.split.components, is_constrained)
    notes += describe_coordinates(spec.penalty, space.mesh.crs, data.crs)
    spec = replace(spec, penalty=tabulate_penalty(spec.penalty, space, data.crs))
    if spec.model is None and is_constrained:
        spec = _add_boundary_value(spec, projected, space, notes)
    fit = estimate_model(space, table, data.names, spec, structure, refiner)
    if spec.model is None and is_constrained:
        fit = _tighten_boundary_value(fit, spec, projected, notes)
    # Folds and bootstrap samples use the final mesh.
    space, terms = fit.model.space, fit.model.terms[: len(terms)]
    spec = replace(spec, terms=tuple(term.replace_theta(()) for term in terms)) if refiner else spec
    if refiner and refiner.trials:
        spec = replace(spec, penalty=tabulate_penalty(inputs.spec.penalty, space, data.crs))
    spec = replace(spec, dirichlet=fit.model.shore)
    if spec.domain.mesh_sizes == (None,) and not isinstance(projected.region, Triangulation):
        fit = fit.add_warnings(*_check_interpolation(fit, spec))
        fit = fit.add_decisions(_describe_mesh(space.mesh, refiner))
    within_outline = fit.model.within_outline or not isinstance(projected.region, Triangulation)
    fit = replace(fit, model=replace(fit.model, crs=data.crs, within_outline=within_outline))
    spec = replace(spec, domain=DomainSpec())  # it may hold a callable that cannot be pickled
    fitted = FittedModel(fit, data, spec, tuple(notes), (), inputs.design)
    trial = MeshTrial(len(space.mesh.triangles), fit.lam, fit.edf, fit.gcv, fitted.aic)
    return replace(fitted, mesh_trials=(trial,))


def _describe_mesh(mesh: Triangulation, refiner: MeshRefiner | None) -> Decision:
    evidence = "It suits the observations and the outline."
    if refiner and refiner.trials:
        sizes = ", ".join(f"{trial.triangles:,}" for trial in refiner.trials)
        evidence = f"It was refined where it limited the fit, from {sizes} triangles."
        evidence += " It is the largest that the default allows." * refiner.reached_limit
    count = f"{len(mesh.triangles):,} triangles"
    return Decision("mesh", count, np.nan, evidence, "domain=res.mesh")


def _add_boundary_value(
    spec: ModelSpec, projected: ProjectedObservations, space: SplineSpace, notes: list[str]
) -> ModelSpec:
    """Return ``spec`` with its initial Dirichlet condition."""
    data = projected.data
    constraints = build_boundary_constraints(spec, projected, space)
    value = spec.domain.boundary_value
    assert constraints is not None and value is not None
    validate_covariate_origin(data)
    validate_link_scale(value, spec.family)
    spec = replace(spec, dirichlet=(condition := constraints.build_condition()))
    option = Option("boundary_value")
    if spec.bounds and (np.clip(condition.values, *spec.bounds) != condition.values).any():
        raise ParameterError(t"{option} lies outside {Option('bounds')}.", option.name)
    return spec


def _tighten_boundary_value(
    initial: FitStatistics, spec: ModelSpec, projected: ProjectedObservations, notes: list[str]
) -> FitStatistics:
    """Refit with more constrained points wherever the surface misses ``boundary_value``."""
    space, option = initial.model.space, Option("boundary_value")
    constraints = build_boundary_constraints(spec, projected, space)
    assert constraints is not None
    refitter = Refitter(build_observation_table(projected.data, space.split, spec.terms), initial)
    error = constraints.refine_constraints(initial, refitter.fit_surface)
    if error > _BOUNDARY_TOLERANCE:
        message = t"The surface misses {option} by up to {error:.0%} of the data's range."
        notes.append(warn(t"{message} Use more triangles, or a higher degree.", "boundary_error"))
    return refitter.compute_statistics()


def _check_interpolation(fit: FitStatistics, spec: ModelSpec) -> list[str]:
    """Warn if a negligible ``lam`` fails to interpolate the response."""
    if not (isinstance(spec.lam, float) and fit.family.is_quadratic and fit.response_range):
        return []
    density = fit.counts.sum() / fit.model.space.mesh.area
    penalty = spec.lam * fit.penalty.evaluate_spectral_penalty(density**0.5)
    max_deviance = fit.counts.sum() * (_INTERPOLATION_TOLERANCE * fit.response_range.width) ** 2
    if penalty < _INTERPOLATION_TOLERANCE * density and fit.deviance > max_deviance:
        problem = "λ is negligible, but the mesh is too coarse to interpolate the response."
        advice = "To interpolate, call bpst.interpolate."
        return [Message(f"{problem} {advice}", "interpolation_failed")]
    return []


def _check_space_dimension(space: SplineSpace) -> list[str]:
    """Warn if the space has fewer parameters than the piecewise linear functions on its mesh."""
    mesh = get_mesh_arrays(space.mesh)
    valence = np.bincount(mesh.triangles.ravel())
    # Good splits add a vertex where two lines cross in each edge; those need no parameter.
    crossings = (valence == 4) & (np.bincount(mesh.edges.ravel()) == 4)
    vertices = np.count_nonzero(valence[~crossings])
    if space.element or space.dimension >= vertices:
        return []
    d, r = space.degree, space.smoothness
    message = (
        t"Splines of degree {d} and smoothness {r} are too stiff on this mesh: {space.dimension:,} "
        t"parameters for {np.count_nonzero(valence):,} vertices. Choose degree {3 * r + 2}, or "
        t"lower the smoothness."
    )
    if split := {(2, 1): "powell_sabin", (3, 1): "clough_tocher"}.get((d, r)):
        element = "reduced_hct" if d == 3 else split
        message += t" Or pass {Option('element', element)}, or fit on the mesh's {split}() split."
    return [warn(message, "low_space_dimension")]
