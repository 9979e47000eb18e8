"""The table of unsupported combinations of features, and its check."""

from collections.abc import Mapping

import numpy as np

from .._checks.errors import UnsupportedCombinationError
from .._checks.messages import MessageLike, Option
from ..families import Gaussian, Poisson
from ..families._measured import CensoredGaussian
from ..mesh._triangulation import Triangulation
from ..model.hurdle import HurdleParts
from ..model.spec import ModelSpec
from ..spline._space import SplineSpace
from ..table._polygons import extract_polygons
from ..table._sample import ObservationData
from .inputs import Inputs
from .options import Domain, Options

#: For each feature that a fit uses, the parameter that requests it and its description.
type Features = Mapping[str, tuple[str, MessageLike]]

#: A feature, the features that it does not support, and advice. The first match is reported.
UNSUPPORTED: tuple[tuple[str, str, MessageLike], ...] = (
    ("events", "hurdle family censored several_mesh_sizes", "Omit that option."),
    ("events", "no_domain", "The likelihood integrates over the domain, so pass one."),
    ("hurdle", "weights censored boundary_value bounds polygons dask", "Fit each part separately."),
    ("hurdle", "single_model", "Pass the model of a hurdle fit."),
    ("single_part", "presence", "It applies only to the hurdle families."),
    ("dask", "no_mesh crs snap outside", "Pass a bpst.triangulate mesh that contains the points."),
    ("dask", "censored", "Pass the observations in memory."),
    ("mesh", "n_triangles barriers", "Pass it to bpst.triangulate, or pass a polygon as domain."),
    ("model_mesh", "barriers", "The model's mesh is fixed, so omit one of them."),
    ("adaptive", "lam", t"It estimates a local λ, so omit {Option('lam')}."),
    ("adaptive", "custom_penalty", "Add the component to penalties.default(), without a source."),
    ("adaptive", "high_order", "It requires order ≤ smoothness + 1."),
    ("boundary_value", "high_order", "It requires order ≤ smoothness + 1."),
    ("boundary_value", "matern", "That penalty has an unpenalized mean; choose another."),
    ("censored_values", "uncensored_model", t"Omit {Option('model')}."),
    (
        "censored_values",
        "non_gaussian",
        "Use the Gaussian family, with log() in the formula for a positive response.",
    ),
    ("bounds", "link", "The link function already restricts the range of the mean."),
    (
        "bounds",
        "covariates terms offset",
        t"Bounds constrain the surface alone. For a positive mean use {Option('family', 'gamma')}.",
    ),
    (
        "polygons",
        "snap nonadditive_family censored_values shared_errors bounds block_cv sparse_terms",
        "Polygons support the Gaussian and Poisson families, with covariates and curves.",
    ),
)


def check_combinations(features: Features) -> None:
    """Raise for the first pair of ``features`` that `UNSUPPORTED` lists."""
    for first, others, advice in UNSUPPORTED:
        for second in others.split():
            if first in features and second in features:
                (_, subject), (parameter, description) = features[first], features[second]
                raise UnsupportedCombinationError(
                    t"Cannot combine {subject} with {description}. {advice}",
                    parameter,
                    code=f"{first}+{second}",
                )


def find_argument_features(inputs: Inputs, domain: Domain, options: Options) -> Features:
    """Return the features that are known before the observations are read."""
    is_mesh, has_model = isinstance(domain, Triangulation | SplineSpace), options.model is not None
    is_hurdle, family = options.is_hurdle, Option("family", options.family_name)
    locations = inputs.points if inputs.table is None else inputs.table
    are_polygons = inputs.coords is None and extract_polygons(locations) is not None
    return _select_features(
        events=(inputs.is_events, "events", "fit_events"),
        dask=(inputs.is_dask, "points", "Dask arrays"),
        polygons=(are_polygons, "points", "polygons as locations"),
        hurdle=(is_hurdle, "family", t"{family}"),
        single_part=(not is_hurdle, "family", t"{family}"),
        family=(options.family != Options.family, "family", t"{family}"),
        single_model=(
            has_model and not isinstance(options.model, HurdleParts),
            "model",
            "one model",
        ),
        mesh=(is_mesh, "domain", "a mesh as the domain"),
        model_mesh=(has_model and domain is None, "model", t"{Option('model')}"),
        no_mesh=(not (is_mesh or (has_model and domain is None)), "domain", "an unmeshed domain"),
        no_domain=(domain is None and not has_model, "domain", "domain=None"),
        several_mesh_sizes=(
            np.size(np.array(options.n_triangles, object)) > 1,
            "n_triangles",
            t"several values of {Option('n_triangles')}",
        ),
        outside=options.outside != Options.outside,
        adaptive=bool(options.adaptive),
        snap=bool(options.snap),
        **{n: getattr(inputs, n) is not None for n in ("weights", "censored", "crs", "presence")},
        **{
            name: getattr(options, name) is not None
            for name in ("n_triangles", "barriers", "boundary_value", "bounds")
        },
    )


def find_model_features(spec: ModelSpec, data: ObservationData) -> Features:
    """Return the features that depend on the resolved penalty, family, terms and observations."""
    penalty, family, space_spec = spec.penalty, spec.family, spec.domain.space_spec
    family_option, penalty_option = Option("family", family.name), Option("penalty", penalty.name)
    is_censored = data.censored is not None and data.censored.any()
    is_uncensored_family = not isinstance(family, CensoredGaussian)
    sparse_terms = ", ".join(term.name for term in spec.terms if term.is_sparse)
    return _select_features(
        polygons=(data.polygons is not None, "points", "polygons as locations"),
        censored_values=(is_censored, "censored", t"{Option('censored')} values"),
        uncensored_model=(spec.model and is_uncensored_family, "model", "an uncensored model"),
        non_gaussian=(
            is_uncensored_family and type(family) is not Gaussian,
            "family",
            t"{family_option}: the {family.name} family cannot fit censored responses",
        ),
        nonadditive_family=(type(family) not in (Gaussian, Poisson), "family", t"{family_option}"),
        link=(family.link_name != "identity", "family", t"{family_option}"),
        matern=(not spec.model and penalty.name == "matern", "penalty", t"{penalty_option}"),
        custom_penalty=(
            penalty.has_source or penalty.has_unknown_null_space,
            "penalty",
            t"{penalty_option}, which has a source term or an unknown null space",
        ),
        high_order=(
            penalty.order > space_spec.smoothness + 1,
            "order",
            t"{Option('order', penalty.order)}",
        ),
        block_cv=(spec.criterion == "blocks", "criterion", t"{Option('criterion', 'blocks')}"),
        terms=(spec.terms, "formula", "penalized terms"),
        sparse_terms=(sparse_terms, "formula", sparse_terms),
        adaptive=(spec.adaptive, "adaptive", t"{Option('adaptive', True)}"),
        covariates=(data.names, "covariates", "covariates"),
        offset=data.offset is not None,
        lam=spec.lam is not None,
        shared_errors=bool(spec.correlated_errors),
        bounds=spec.bounds is not None,
        boundary_value=spec.domain.boundary_value is not None,
    )


def _select_features(**candidates: bool | tuple[object, str, MessageLike]) -> Features:
    """Keep the features in use. A bare Boolean stands for the parameter of the same name."""
    features = {}
    for name, entry in candidates.items():
        is_used, parameter, description = (
            entry if isinstance(entry, tuple) else (entry, name, t"{Option(name)}")
        )
        if is_used:
            features[name] = parameter, description
    return features
