"""Rasters of a fit, written as GeoTIFF or NetCDF."""

import zlib
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import ExitStack
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .._checks import deduplicate_warnings, import_optional, warn
from .._checks.errors import DataError, ParameterError
from .._checks.messages import Option
from .._files import PathLike, make_write_error, validate_output_path, write_atomically
from .._runtime import require_memory, show_progress
from .._types import Array, Frame
from ..coordinates._crs import transform
from ..inference.fields import CoefficientMap, Time, build_data_at_time, validate_term_arguments
from ..inference.fitted_model import FittedModel
from ..inference.grids import (
    MAX_PIXELS,
    PixelGrid,
    build_cf_dataset,
    format_time,
    resolve_times,
    to_xarray,
)
from ..inference.linear_predictor import NewData, build_reference_data, compute_linear_predictor
from ..inference.maps import build_map_data
from ..inference.prediction import Prediction
from ..inference.predictor import FitResults, Predictor
from ..inference.transforms import explain_undefined_mean
from ..mesh._outside import is_outside_outline, locate_with_tolerance
from ._grids import CovariateMaps, open_covariate_maps

_TILE_SIZE = 512
_CACHE_BYTES = 100_000_000  # of GDAL's tile cache
_EMPTY_MESSAGE = (
    "No pixel of the domain has a value. Check that the covariates cover it, and their coordinate "
    "system."
)
_MAX_EXTRAPOLATION = 10  # multiples of a covariate's fitted range
_MAX_BANDS = 65_535  # the limit of GeoTIFF


class _Bands(NamedTuple):
    """The title of each band by name, and a function of points that yields each band in turn."""

    titles: dict[str, str]
    evaluate: Callable[[Array], Iterable[Array]]


@deduplicate_warnings()
def write_raster(
    res: FitResults,
    path: PathLike,
    resolution: float | None = None,
    overwrite: bool = False,
    *,
    times: Iterable[Time] | None = None,
    covariates: Frame | Mapping[str, object] | None = None,
    original_scale: bool = False,
    exceedance: float | None = None,
    offset: float | None = None,
    weights: float | str | None = None,
    term: str | None = None,
) -> None:
    """Write a map of the fit ``res`` to ``path``: a GeoTIFF, or NetCDF if it ends in ``.nc``.

    Pixels outside the domain are NaN. ``resolution`` is the side of a pixel in mesh units, and
    pixel edges are multiples of it. If it is omitted or equals that of the covariates, their grid
    is used. An existing file is replaced only with ``overwrite``.

    By default band 1 is ĝ, and band 2 its standard error; for a family with a link, band 3 is the
    corresponding mean. With ``evolving()``, each band is the surface at one of ``times``, by
    default the fitted ones. ĝ excludes covariates, so a fit that has some needs ``covariates`` or
    ``term="surface"``. ``term`` may also name one of :attr:`Results.surfaces` to map instead of ĝ.

    With any of the following, bands 1 and 2 are the predicted mean and its standard error.
    ``covariates`` is a table with a row for each cell of a regular grid, or a mapping from column
    names to raster files or constants; a pixel takes the cell at its centre. ``offset`` is the
    known part of the linear predictor, by default the formula's. ``weights`` is the weight of a new
    observation, or its name among the covariates; see :meth:`Results.distribution`.
    ``original_scale`` inverts the response transform, as in :meth:`Results.predict`. ``exceedance``
    is a threshold in the response column's units, and adds a third band with the probability that a
    new observation exceeds it.

    >>> import bpst
    >>> data = bpst.datasets.square().sample()
    >>> res = bpst.fit_formula("response ~ z1 + z2", data, domain=bpst.datasets.square().domain)
    >>> write_raster(res, tmp_path / "map.tif", 0.01, covariates={"z1": 0.5, "z2": 0}, exceedance=1)
    """
    predictor = res._predictor.configure(weights, original_scale)  # noqa: SLF001
    fit, is_netcdf = predictor.fit, Path(path).suffix.lower() == ".nc"
    row_options = {
        "covariates": covariates,
        "offset": offset,
        "weights": weights,
        "exceedance": exceedance,
    }
    is_prediction = original_scale or any(value is not None for value in row_options.values())
    # Point processes and hurdle fits are always mapped as predictions.
    is_prediction |= term is None and (fit.is_point_process or not predictor.has_surface)
    if term is not None:
        fit, term = predictor.get_single_fit(), None if term == "surface" else term
        given_times = times if term else None
        validate_term_arguments(times=given_times, original_scale=original_scale, **row_options)
    elif fit.data.names and not is_prediction:
        raise ParameterError(
            t"The fit has covariates, so its surface alone is no prediction. Pass "
            t"{Option('covariates')}, or {Option('term', 'surface')} for the map with every "
            t"covariate at zero.",
            "covariates",
            "surface_without_covariates",
        )
    if is_prediction and times is not None:
        advice = t"For a prediction, include the time in {Option('covariates')}."
        raise ParameterError(t"{Option('times')} applies only to the surface. {advice}", "times")
    with ExitStack() as files:
        maps = open_covariate_maps(fit, {} if covariates is None else covariates, files)
        pixels = _select_pixels(fit, resolution, maps.pixels)
        validate_output_path(path, overwrite)
        if is_prediction:
            bands = _build_prediction_bands(fit, maps, predictor, exceedance, offset)
            if is_netcdf:
                _write_netcdf(_build_dataset(fit, pixels, bands), path, overwrite)
            else:
                _write_tiff(fit, pixels, bands, path, overwrite)
        elif is_netcdf:
            _write_netcdf(to_xarray(fit, pixels.pixel_width, times, term), path, overwrite)
        elif term is not None:
            titles = {"surface": term, "se": "standard error"}
            bands = _Bands(titles, CoefficientMap(fit, term).evaluate)
            _write_tiff(fit, pixels, bands, path, overwrite)
        else:
            _write_tiff(fit, pixels, _build_surface_bands(fit, times), path, overwrite)


def _select_pixels(fit: FittedModel, resolution: float | None, grid: PixelGrid | None) -> PixelGrid:
    sides = [grid.pixel_width, grid.pixel_height] if grid else []
    if grid and (resolution is None or np.allclose(sides, resolution, 1e-6, 0)):
        if grid.column_count * grid.row_count > MAX_PIXELS:
            message = t"The grid of {Option('covariates')} has over {MAX_PIXELS:,} cells. Crop it."
            raise ParameterError(message, "covariates")
        return grid
    if resolution is None:
        message = t"Pass {Option('resolution')}, or {Option('covariates')} on a regular grid."
        raise ParameterError(message, "resolution")
    return PixelGrid.from_mesh(fit.mesh, resolution)


def _build_surface_bands(fit: FittedModel, times: Iterable[Time] | None) -> _Bands:
    """Return ĝ at each time; or else ĝ, its standard error and, with a link, the mean."""
    statistics, suffix = fit.statistics, ", with every covariate at zero" * bool(fit.data.names)
    if (selected := resolve_times(fit, times)) is not None:
        if len(selected) > _MAX_BANDS:
            message = f"A GeoTIFF cannot have a band for each of {len(selected):,} times."
            raise ParameterError(t"{message} Select some with {Option('times')}.", "times")
        term_inputs = [build_data_at_time(fit, np.empty((0, 2)), t).term_inputs for t in selected]

        def evaluate_times(xy: Array) -> Iterator[Array]:
            for inputs in term_inputs:
                new_data = build_reference_data(fit, xy)._replace(term_inputs=inputs)
                yield compute_linear_predictor(fit, new_data)

        return _Bands({str(k): format_time(t) for k, t in enumerate(selected)}, evaluate_times)

    def evaluate(xy: Array) -> Iterator[Array]:
        prediction = Prediction(fit, build_reference_data(fit, xy))
        yield from (prediction.eta, prediction.se + 0 * prediction.df)
        yield prediction.compute_mean()

    titles = {"surface": f"surface{suffix}", "se": "standard error"}
    has_link = statistics.family.link_name != "identity"
    return _Bands(titles | ({"mean": f"mean response{suffix}"} if has_link else {}), evaluate)


def _build_prediction_bands(
    fit: FittedModel,
    maps: CovariateMaps,
    predictor: Predictor,
    limit: float | None,
    offset: float | None,
) -> _Bands:
    """Return the mean, its standard error, and the probability of exceeding any ``limit``."""

    def evaluate(xy: Array) -> Iterator[Array]:
        table = maps.evaluate(xy)
        new = predictor(lambda part: _mask_nodata(part, build_map_data(part, xy, table, offset)))
        yield from (new.compute_mean(), new.compute_mean_se())
        if limit is not None:
            yield new.compute_exceedance(limit)

    empty = predictor(lambda part: build_reference_data(part, np.empty((0, 2))))
    name, inverse = empty.name, empty.transform
    statistic = "median" if inverse and explain_undefined_mean(fit, inverse) else "mean"
    title = f"{statistic} of {name}"
    titles = {"prediction": title, "se": f"standard error of the {title}"}
    if limit is not None:
        if np.ndim(limit) or isinstance(limit, bool | str):
            message = t"{Option('exceedance')} must be one number, not {limit!r}."
            raise ParameterError(message, "exceedance")
        column = getattr(empty.response_transform, "name", name)
        titles["exceedance"] = f"probability that {column} exceeds {limit:g}"
    return _Bands(titles, evaluate)


def _mask_nodata(fit: FittedModel, new_data: NewData) -> NewData:
    """Treat covariates far outside their fitted range as missing: they are undeclared codes."""
    if not fit.data.in_memory:
        return new_data
    z = fit.data.z[:, : fit.n_covariates]
    deviations = abs(new_data.z[:, : fit.n_covariates] - z.mean(axis=0))
    is_extreme = deviations > _MAX_EXTRAPOLATION * np.ptp(z, axis=0)
    for name in np.array(fit.names)[is_extreme.any(axis=0)]:
        warn(
            f"{name} is far outside its fitted range at some pixels, as a code such as -9999 "
            "for missing data would be. Those pixels are NaN.",
            "suspected_nodata",
        )
    return new_data._replace(offset=np.where(is_extreme.any(axis=1), np.nan, new_data.offset))


def _evaluate_window(
    fit: FittedModel, pixels: PixelGrid, bands: _Bands, window: tuple[slice, slice]
) -> Iterator[Array]:
    """Yield each band on a window of pixels, as a flat array."""
    xy = transform(pixels.compute_centres(*window), pixels.crs, fit.mesh.crs)
    inside = np.flatnonzero(locate_with_tolerance(fit.mesh, xy).triangle >= 0)
    inside = inside[~is_outside_outline(fit.mesh, xy[inside])]
    evaluated = iter(bands.evaluate(xy[inside]) if len(inside) else ())
    for _ in bands.titles:
        values = np.full(len(xy), np.nan, np.float32)
        values[inside] = np.clip(next(evaluated, np.nan), -3e38, 3e38)
        yield values


def _build_dataset(fit: FittedModel, pixels: PixelGrid, bands: _Bands) -> Any:
    byte_count = 300.0 * pixels.column_count * pixels.row_count
    require_memory(byte_count, "That grid", "Write a .tif, or use larger pixels.")
    values = list(_evaluate_window(fit, pixels, bands, (slice(None), slice(None))))
    if np.isnan(values).all():
        raise DataError(_EMPTY_MESSAGE, "covariates", "empty_raster")
    layers = zip(bands.titles.values(), values, strict=True)
    return build_cf_dataset(pixels, dict(zip(bands.titles, layers, strict=True)))


def _write_netcdf(dataset: Any, path: PathLike, overwrite: bool) -> None:
    if "time" in dataset.dims:  # CF requires a strictly monotonic coordinate
        dataset = dataset.isel(time=np.unique(dataset.time, return_index=True)[1])

    with write_atomically(path, overwrite) as temporary:
        try:
            dataset.to_netcdf(temporary)
        except RuntimeError as error:  # netCDF4's class for I/O errors
            raise make_write_error(temporary.name, error) from None


def _write_tiff(
    fit: FittedModel, pixels: PixelGrid, bands: _Bands, path: PathLike, overwrite: bool
) -> None:
    """Write one band of one tile at a time, so that memory use is bounded."""
    rasterio = import_optional("rasterio", "gis")
    tile = partial(min, _TILE_SIZE)
    layout = {
        "driver": "GTiff",
        "width": pixels.column_count,
        "height": pixels.row_count,
        "count": len(bands.titles),
        "dtype": "float32",
        "nodata": np.nan,
        "crs": pixels.crs,
        "transform": rasterio.Affine(
            pixels.pixel_width, 0, pixels.left, 0, -pixels.pixel_height, pixels.top
        ),
        "tiled": True,
        "blockxsize": tile(-(-pixels.column_count // 16) * 16),  # it must be a multiple of 16
        "blockysize": tile(-(-pixels.row_count // 16) * 16),
        "interleave": "band",
        "compress": "deflate",
        "bigtiff": "if_safer",
    }
    written, is_empty = 0, True

    def is_valid(file: Path) -> bool:
        read = 0
        with rasterio.open(file) as raster:
            for (_, window), k in product(raster.block_windows(1), raster.indexes):
                read = _update_checksum(raster.read(k, window=window), read)
            return read == written and bool(raster.crs) == bool(pixels.crs)

    # With PAM enabled, GDAL stores a CRS that GeoTIFF keys cannot express in a sidecar file.
    settings = rasterio.Env(GDAL_CACHEMAX=_CACHE_BYTES, GDAL_PAM_ENABLED=True)
    try:
        with settings, write_atomically(path, overwrite, is_valid) as temporary:
            with rasterio.open(temporary, "w", **layout) as raster:
                raster.descriptions = list(bands.titles.values())
                for _, window in show_progress(list(raster.block_windows(1)), "Writing"):
                    layers = _evaluate_window(fit, pixels, bands, window.toslices())
                    for k, values in enumerate(layers, 1):
                        raster.write(values.reshape(window.height, window.width), k, window)
                        written = _update_checksum(values, written)
                        is_empty &= bool(np.isnan(values).all())
            if is_empty:
                raise DataError(_EMPTY_MESSAGE, "covariates", "empty_raster")
    except rasterio.errors.RasterioError as error:
        raise make_write_error(Path(path).name, error) from None


def _update_checksum(values: Array, start: int) -> int:
    return zlib.crc32(np.nan_to_num(values, nan=np.pi).tobytes(), start)  # NaN has many encodings
