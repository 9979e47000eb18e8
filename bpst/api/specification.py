"""Validation of the user's options into the model specification."""

from dataclasses import replace

import numpy as np

from .._checks import validate_choice, validate_integer, validate_positive
from .._checks.errors import ParameterError
from .._checks.messages import Option
from ..families._names import to_family
from ..model.model import Model, has_correlated_errors
from ..model.penalties import DEFAULT, Penalty, ThinPlate, get_default_penalty, parse_penalty
from ..model.penalties.user_components import TabulatedComponent
from ..model.spec import DomainSpec, ModelSpec, validate_bounds, validate_lam
from ..selection.criteria import CRITERIA
from ..spline._kind import DEFAULT_DEGREE_AND_SMOOTHNESS, SplineSpaceSpec
from ..spline._space import SplineSpace, get_space_spec
from .boundary_values import matches_boundary_value
from .options import OUTSIDE_CHOICES, Domain, Options
from .user_penalties import convert_penalty, tabulate_penalty

_DEFAULT_ELEMENT = "argyris"


def build_spec(domain: Domain, options: Options) -> ModelSpec:
    """Validate each option, and return what the options fix of the model."""
    space = domain if isinstance(domain, SplineSpace) else None
    if options.model is None:
        spec = _build_open_spec(space_spec := _resolve_space_spec(space, options), options, space)
        spec = replace(spec, adjusts_confounding=_is_default_model(options))
    else:
        spec = _build_fixed_spec(options.model, options, space)
        space_spec = get_space_spec(space := options.model.space)
    if options.boundary_value is None and options.boundary_where is not None:
        raise ParameterError(
            t"{Option('boundary_where')} restricts {Option('boundary_value')}: give that too.",
            "boundary_where",
        )
    if not (mesh_sizes := tuple(np.ravel(np.array(options.n_triangles, object)))):
        raise ParameterError(t"{Option('n_triangles')} must not be empty.", "n_triangles")
    snap = options.snap
    domain_spec = DomainSpec(
        region=domain.mesh if isinstance(domain, SplineSpace) else domain,
        space=space,
        space_spec=space_spec,
        mesh_sizes=mesh_sizes,
        outside=validate_choice(options.outside, "outside", OUTSIDE_CHOICES),
        snap=0.0 if snap is None or snap == 0 else validate_positive(snap, "snap"),
        barriers=options.barriers,
        boundary_value=options.boundary_value,
        boundary_where=options.boundary_where,
    )
    return replace(spec, domain=domain_spec)


def _build_open_spec(
    space_spec: SplineSpaceSpec, options: Options, space: SplineSpace | None
) -> ModelSpec:
    """Build the specification of a fit without ``model``.

    ``lam``, ``criterion`` or ``order`` makes the thin plate the default penalty. Unless the penalty
    is a weighted sum, the first two also imply independent errors and keep duplicate observations.
    """
    if options.criterion is not None:
        validate_choice(options.criterion, "criterion", list(CRITERIA))
    lam, requested = validate_lam(options.lam), convert_penalty(options.penalty, space)
    has_selection_rule = lam is not None or options.criterion is not None
    if requested is None and not _is_default_model(options):
        requested = ThinPlate.name
    penalty = _resolve_penalty(requested, options.order, space_spec)
    if lam is not None and penalty.is_proper and not np.all(lam):
        raise ParameterError(t"{Option('penalty', penalty.name)} needs {Option('lam')} > 0.", "lam")
    is_classical = has_selection_rule and not penalty.has_independent_weights
    has_null_mode = penalty.is_proper and penalty.null_space_order > 0
    shared_errors = _validate_switch(options.shared_errors, "shared_errors")
    return ModelSpec(
        penalty,
        lam,
        options.criterion,
        to_family(options.family),
        bounds=validate_bounds(options.bounds),
        has_boundary_mode=has_null_mode and not penalty.has_source,
        correlated_errors=False if is_classical and shared_errors is None else shared_errors,
        drop_duplicates=not is_classical,
        adaptive=_validate_switch(options.adaptive, "adaptive"),
    )


def _is_default_model(options: Options) -> bool:
    """Otherwise the options request the paper's estimator."""
    return options.lam is options.criterion is options.order is None


def _get_degree_and_smoothness(options: Options) -> tuple[int, int]:
    degree, smoothness = DEFAULT_DEGREE_AND_SMOOTHNESS
    return (
        degree if options.degree is None else options.degree,
        smoothness if options.smoothness is None else options.smoothness,
    )


def _resolve_space_spec(space: SplineSpace | None, options: Options) -> SplineSpaceSpec:
    """Return the degree, smoothness and element. A space given as the domain determines them."""
    pair, element = _get_degree_and_smoothness(options), options.element
    if space is None:
        if element is options.degree is options.smoothness is None and _is_default_model(options):
            element = _DEFAULT_ELEMENT
        return SplineSpaceSpec.from_arguments(*pair, element)
    matches_element = element is None or (
        space.element and element in (space.element, space.element.name)
    )
    matches_pair = pair in (DEFAULT_DEGREE_AND_SMOOTHNESS, (space.degree, space.smoothness))
    if not (matches_pair and matches_element):
        raise ParameterError(
            f"The domain is {space!r}: leave degree, smoothness and element unset.",
            "degree" if matches_element else "element",
        )
    return get_space_spec(space)


def _resolve_penalty(
    penalty: str | Penalty | None, order: int | None, space_spec: SplineSpaceSpec
) -> Penalty:
    """Return the penalty without fitted weights, validated against the spline space."""
    if not isinstance(penalty, Penalty):
        penalty = DEFAULT if penalty is None else parse_penalty(penalty)
    penalty = replace(penalty, theta=(), held=False, unevenness=None)
    if penalty == DEFAULT:
        penalty = get_default_penalty(space_spec.degree, space_spec.smoothness)
    if order is not None:
        order = validate_integer(order, "order", 1, space_spec.degree)
        if penalty == ThinPlate():
            penalty = ThinPlate.from_order(order)
        elif order != penalty.order:
            raise ParameterError(
                t"{Option('penalty', penalty.name)} has order {penalty.order}: omit "
                t"{Option('order')}.",
                "order",
            )
    penalty.validate_smoothness(space_spec.smoothness)
    if penalty.order > space_spec.degree:
        raise ParameterError(
            t"Splines of degree {space_spec.degree} have no derivatives of order {penalty.order}: "
            t"pass {Option('order', space_spec.degree)}.",
            "order",
        )
    if space_spec.element is not None:  # it must reproduce the null space of the penalty
        element = Option("element", space_spec.element.name)
        if space_spec.element.reproduces < 0:
            raise ParameterError(t"{element} does not reproduce constant functions.", "element")
        max_order = min(space_spec.smoothness, space_spec.element.reproduces) + 1
        if penalty.order > max_order:
            raise ParameterError(t"{element} requires {Option('order')} ≤ {max_order}.", "order")
    return penalty


def _validate_switch(value: object, name: str) -> bool | None:
    if not isinstance(value, bool | np.bool_ | None):
        raise ParameterError(f"{name} must be True, False or None, not {value!r}.", name)
    return None if value is None else bool(value)


def _build_fixed_spec(model: object, options: Options, space: SplineSpace | None) -> ModelSpec:
    """Build the specification for ``model``. Only ``lam`` may differ from the model's value."""
    if not isinstance(model, Model):
        raise ParameterError(
            f"model must be the .model of an earlier fit, not {type(model).__name__}.", "model"
        )
    if name := _find_conflicting_option(model, options, space):
        raise ParameterError(t"{Option(name)} conflicts with {Option('model')}. Omit one.", name)
    lam = validate_lam(options.lam)
    if isinstance(lam, tuple) or (lam == 0 and model.penalty.is_proper):
        raise ParameterError(
            t"With {Option('model')}, {Option('lam')} must be one positive number.", "lam"
        )
    return ModelSpec.from_model(
        model if lam is None else replace(model, lam=lam, has_selected_lam=False)
    )


def _find_conflicting_option(
    model: Model, options: Options, space: SplineSpace | None
) -> str | None:
    """Return the name of an option that is set and differs from ``model``, or None."""
    pair, space_spec = _get_degree_and_smoothness(options), get_space_spec(model.space)
    penalty = convert_penalty(options.penalty, space) or model.penalty
    penalty = penalty if isinstance(penalty, Penalty) else parse_penalty(penalty)
    family, value = to_family(options.family), options.boundary_value
    shapes = {name: getattr(model.family, name, None) for name in family.free_parameters}
    is_default = pair == DEFAULT_DEGREE_AND_SMOOTHNESS
    is_default_penalty = penalty == DEFAULT and all(
        component.regularize() in penalty.forms for component in model.penalty.forms
    )
    matches = {
        "degree": is_default or pair[0] == space_spec.degree,
        "smoothness": is_default or pair[1] == space_spec.smoothness,
        "element": options.element is None
        or SplineSpaceSpec.from_arguments(*DEFAULT_DEGREE_AND_SMOOTHNESS, options.element)
        == space_spec,
        "domain": space is None or get_space_spec(space) == space_spec,
        "n_triangles": options.n_triangles is None,
        "criterion": options.criterion is None,
        "penalty": is_default_penalty or _matches_penalty(penalty, model),
        "order": options.order in (None, model.penalty.order),
        "family": options.family == Options.family or replace(family, **shapes) == model.family,
        "shared_errors": options.shared_errors in (None, has_correlated_errors(model)),
        "adaptive": options.adaptive is not False or model.penalty.unevenness is None,
        "bounds": options.bounds is None or validate_bounds(options.bounds) == model.bounds,
        "boundary_value": value is None or matches_boundary_value(model, value),
    }
    return next((name for name, is_match in matches.items() if not is_match), None)


def _matches_penalty(penalty: Penalty, model: Model) -> bool:
    """Compare built-in components by name, and user-defined ones by their tabulated values."""
    if penalty.name != model.penalty.name:
        return False
    given, fitted = (
        [
            values
            for form in candidate.forms
            if isinstance(form, TabulatedComponent)
            for values in (form.blocks, form.source)
        ]
        for candidate in (tabulate_penalty(penalty, model.space, model.crs), model.penalty)
    )
    return len(given) == len(fitted) and all(
        abs(first - second).max() <= 1e-9 * abs(second).max()
        for first, second in zip(given, fitted, strict=True)
    )
