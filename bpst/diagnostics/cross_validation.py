"""K-fold cross-validation that repeats the selection of λ in each fold."""

from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from .._checks import validate_choice, validate_integer, warn
from .._checks.errors import BPSTError, ParameterError
from .._checks.messages import get_message
from .._runtime import show_progress
from .._types import Array, Labelled, Numbers
from ..inference.cluster_covariance import build_sampling_design
from ..inference.confounding import adjust_fold
from ..inference.estimation import estimate_model
from ..inference.fitted_model import FittedModel
from ..table._sample import align_to_labels


@dataclass(frozen=True, eq=False)
class CrossValidation:
    """The result of :meth:`Results.cross_validate`."""

    rmse: float
    """The weighted root mean square of ``resid``, over the rows that have a prediction."""

    deviance: float
    """The weighted mean deviance of those rows. An estimated θ or power is fixed at θ = 1 or
    power 1.5, so that fits are comparable."""

    resid: Labelled = field(repr=False)
    """y minus its prediction from the other folds."""

    folds: pd.DataFrame = field(repr=False)
    """Each fold's size, and the λ, edf, penalty and criterion of the fit without it."""


def assign_folds(fit: FittedModel, folds: int | str | Numbers, seed: int) -> tuple[Array, Array]:
    """Return the fold index of each observation, and the labels of the folds."""
    n, folds = len(fit.data.points), align_to_labels(folds, fit.data.index, "folds")
    if isinstance(folds, str):
        validate_choice(folds, "folds", ("blocks",))
        design = build_sampling_design(fit)
        folds = design.fold_grid.assign_folds(fit.data.points)
        distance = design.compute_holdout_distance(design.fold_grid)
        if distance < design.rms_fill_distance / 2:
            warn(
                f"Rows can be held out only {distance:.3g} from the others, but the fill distance "
                f"is {design.rms_fill_distance:.3g}. The error may be far larger away from them.",
                "short_holdout_distance",
            )
    if np.ndim(folds) == 0:
        count = validate_integer(folds, "folds", 2, n)
        return np.random.default_rng(seed).permutation(n) % count, np.arange(count)
    fold_index, labels = pd.factorize(np.asarray(folds).ravel(), sort=True)
    if len(fold_index) != n or len(labels) < 2 or (fold_index < 0).any():
        raise ParameterError(
            f"folds needs a label for each of the {n:,} fitted rows, with at least 2 distinct "
            f"values; it has {(fold_index >= 0).sum():,} labels, {len(labels)} distinct.",
            "folds",
        )
    return fold_index, labels


def compute_weighted_rmse(resid: Array, weights: Array) -> float:
    known = ~np.isnan(resid)
    return float(np.sqrt(np.average(resid[known] ** 2, weights=weights[known])))


def cross_validate(fit: FittedModel, folds: int | str | Numbers, seed: int) -> CrossValidation:
    """Refit with zero weight on each fold, so that its fitted values are its predictions."""
    fit.require_observations("cross_validate")
    fit.require_responses("errors to cross-validate")
    fold_index, labels = assign_folds(fit, folds, seed)
    observations, family = fit.build_input_observations(), fit.statistics.family
    resid, losses, rows = np.empty(len(fold_index)), np.empty(len(fold_index)), []
    estimated = () if family.intrinsic_scale else fit.model.estimated_shapes
    reference_family = replace(family, **dict.fromkeys(estimated)).initialize_parameters()
    for fold in show_progress(range(len(labels)), "Folds"):
        is_test = fold_index == fold
        training = replace(observations, weights=observations.weights * ~is_test)
        try:
            refit = estimate_model(fit.space, training, fit.data.names, fit.spec)
            if fit.spec.adjusts_confounding:
                refit = adjust_fold(fit, refit, training)
        except ValueError as error:
            message = t"Without fold {labels[fold]}: {get_message(error)}"
            raise BPSTError(message, "folds") from None
        resid[is_test] = refit.per_observation.residual[is_test]
        eta = family.link(refit.per_observation.fitted[is_test])
        losses[is_test] = reference_family.compute_loss(observations.take(is_test).response, eta)
        penalty, criterion = refit.penalty, refit.selection.criterion
        rows.append((is_test.sum(), refit.lam, refit.edf, penalty.name, penalty.order, criterion))
    columns = ["size", "lam", "edf", "penalty", "order", "criterion"]
    table = pd.DataFrame(rows, pd.Index(labels, name="fold"), columns)
    rmse = compute_weighted_rmse(resid, observations.weights)
    deviance = compute_weighted_rmse(np.sqrt(np.maximum(losses, 0)), observations.weights) ** 2
    return CrossValidation(rmse, deviance, fit.data.label_by_row(resid), table)
