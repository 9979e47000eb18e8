"""The public fit functions. Each passes its arguments to ``fit_inputs`` as one record."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Never

from .._types import Crs, Frame, Numbers, Points, Shape
from ..families import Family
from ..model.model import Model
from ..model.penalties import Penalty
from ..model.spec import BoundaryValue
from ..symbolic._element import Element
from ..table._frames import to_frame
from .inputs import Inputs
from .options import Domain, Options, extract_options, validate_option_names
from .pipeline import fit_inputs
from .results import Results


def fit(
    points: Points,
    y: Numbers,
    covariates: Numbers | None = None,
    domain: Domain = None,
    degree: int | None = Options.degree,
    smoothness: int | None = Options.smoothness,
    lam: Numbers | None = Options.lam,
    criterion: str | None = Options.criterion,
    penalty: str | Penalty | None = Options.penalty,
    weights: Numbers | None = None,
    *,
    order: int | None = Options.order,
    n_triangles: int | Sequence[int] | None = Options.n_triangles,
    outside: str = Options.outside,
    snap: float | None = Options.snap,
    crs: Crs | None = None,
    family: str | Family = Options.family,
    offset: Numbers | None = Options.offset,
    barriers: Shape | None = Options.barriers,
    boundary_value: BoundaryValue | None = Options.boundary_value,
    boundary_where: Shape | None = Options.boundary_where,
    shared_errors: bool | None = Options.shared_errors,
    adaptive: bool | None = Options.adaptive,
    element: str | Element | None = Options.element,
    censored: Numbers | None = Options.censored,
    bounds: Sequence[float | None] | None = Options.bounds,
    model: Model | None = Options.model,
    **unknown: Never,
) -> Results:
    """Fit y = Zβ + g(x) + ε by minimizing Σ w (y − Zβ − g)² + λ × roughness(g).

    Parameters
    ----------
    points : array_like or GeoPandas points
        Locations, shape (n, 2), x or longitude first; or GeoPandas points. With polygons
        instead, a measurement is the surface's mean over one, and a count is its integral.
    y : array_like
        The response.
    covariates : array_like
        Z, shape (n, p). The intercept belongs to g. A data frame names the coefficients.
    domain : outline, Triangulation or SplineSpace
        Anything :func:`triangulate` takes; a :class:`Triangulation`; or a :class:`SplineSpace`,
        which brings its own degree and smoothness. By default, the convex hull of the points.
    degree : int
        d, the degree of the polynomial on each triangle.
    smoothness : int
        r, the number of derivatives that are continuous across an edge.
    lam : float or sequence
        None searches for λ, a number fixes it, and a sequence is a grid. λ is in the units of the
        mesh: length² for penalties of order 2.
    criterion : str
        ``"gcv"``, ``"reml"``, or ``"blocks"`` for cross-validation in spatial blocks. Unless the
        penalty is a sum of components, ``criterion`` or ``lam`` also implies independent
        errors and keeps duplicate observations. So ``criterion="gcv"`` alone is the paper's
        estimator.
    penalty : str or Penalty
        None and ``"auto"`` are :func:`bpst.penalties.default`, a sum of five components that REML
        weighs. But if ``lam``, ``criterion`` or ``order`` is given, None is ``"thin_plate"``, the
        paper's. ``"tension"``, ``"matern"`` and ``"laplacian"`` are described in
        :mod:`bpst.penalties`, as are the components of a sum such as ``"plate + channel"``. A SymPy
        expression stands for its :func:`bpst.penalties.Form`, and so does its matrix if the domain
        is a space.
    weights : array_like
        Precisions: row i has variance σ²/wᵢ. A row of weight zero is predicted but not fitted.
    order : int
        The order υ of the thin-plate penalty's derivatives; by default 2.
    n_triangles : int or sequence
        The size of the mesh made for a polygon. Of several sizes, GCV picks one (Appendix A)
        or, for another family, AIC. By default the mesh is refined wherever it limits the fit.
    outside : str
        ``"error"`` or ``"drop"``, for points outside the domain.
    snap : float
        First move points that are outside by at most this distance, in the units of the mesh, onto
        the boundary.
    crs : str or pyproj.CRS
        The coordinate system of the points. Longitude and latitude are then projected.
    family : str or Family
        ``"gaussian"``, ``"poisson"``, ``"binomial"``, ``"negative_binomial"``, ``"gamma"``,
        ``"tweedie"``, ``"student"``, or an object from :mod:`bpst.families`. The model is then for
        the link of the mean, the deviance replaces the sum of squares, and λ is by default
        chosen by REML. ``"hurdle_gamma"``, ``"hurdle_lognormal"`` and
        ``"hurdle_negative_binomial"`` fit presence and the amount where present, each with a
        surface of its own.
    offset : array_like
        A known part of the linear predictor for each row, such as the logarithm of the effort.
    barriers : geometry
        Polygons of land to cut from the domain, and lines across which nothing is smoothed.
    boundary_value : float or callable
        The Dirichlet value of g: a number, or a function of points like those given. It is
        the value with every covariate at zero.
    boundary_where : geometry
        A polygon around, or a line along, the part of the outline where that value is known.
    shared_errors : bool
        Whether to model correlated errors, as along a track or at a station. They are excluded
        from the surface and included in every interval. None decides from the sampling design:
        always at revisited sites, and along transects if the data support them. Other designs get
        an observation-level random effect if counts or catches are overdispersed.
    adaptive : bool
        Whether the roughness varies over the map, and the noise too if the family has a scale. It
        needs ``lam`` unset. None is False.
    element : str or Element
        In place of ``degree`` and ``smoothness``: ``"reduced_hct"``, ``"powell_sabin"``,
        ``"bell"``, ``"argyris"``, or your own :class:`bpst.symbolic.Element`. The first has three
        unknowns for each vertex, and suits the largest meshes.
    censored : array_like
        For each row: −1 or True if it is left-censored, 1 if right-censored, and 0 or False if
        observed. Text in ``y`` such as ``"<0.5"`` is equivalent. It requires the Gaussian family.
    bounds : pair
        Lower and upper bounds on the surface over the whole domain, such as
        ``(0, None)``. It needs the identity link, and no covariates, terms or offset.
    model : Model
        The :attr:`Results.model` of an earlier fit. Nothing is then selected, and no domain is
        needed. ``lam`` replaces its λ, and any other option that is set must agree with it.

    Returns
    -------
    Results
        The fit. Read its ``summary()`` and ``check()`` first.

    Notes
    -----
    The data may be Dask arrays if the domain is a mesh or a space. Results for each row are then
    lazy Dask arrays.

    Examples
    --------
    >>> from bpst import datasets
    >>> sample = datasets.horseshoe().sample(n=400, seed=1)
    >>> res = fit(sample[["x", "y"]], sample.response, sample[["z1", "z2"]],
    ...           domain=datasets.horseshoe().domain)
    >>> res.params.round(1).to_dict()
    {'z1': -1.0, 'z2': 1.0}
    """
    validate_option_names(unknown)
    options = extract_options(locals())
    inputs = Inputs(points=points, response=y, covariates=covariates, weights=weights, crs=crs)
    return fit_inputs(inputs, domain, options)


def fit_formula(
    formula: str,
    data: Frame,
    coords: Sequence[str] | None = None,
    domain: Domain = None,
    *,
    weights: str | Numbers | None = None,
    crs: Crs | None = None,
    presence: str | None = None,
    **options: object,
) -> Results:
    """Fit ``formula`` to ``data``. The surface, which includes the intercept, is always added.

    Examples are ``"log(zinc) ~ elev + C(ffreq)"`` and, for the surface alone, ``"chl ~ 1"``. Terms
    may use arithmetic, NumPy's elementary functions, and ``C``, ``I``, ``Q``, ``center``,
    ``scale``, ``poly``, ``bs``, ``cr``, ``cc`` and ``days``, but no other Python code. ``s(x)`` is
    a penalized curve, and ``s(x, by=g)`` one for each level. ``re(g)`` or ``re(a:b)`` is a random
    intercept, and ``re(g, slope=a)`` a random slope. ``offset(x)`` has no coefficient.
    ``evolving(t, kind)`` is a spatiotemporal field, ``varying(z)`` a spatially varying coefficient,
    and ``replicate(subject)`` a field for each subject.

    ``data`` is a pandas, Polars or GeoPandas data frame, whose geometry may be polygons. ``coords``
    names the two coordinate columns, x or longitude first. The default is the geometry, or else the
    columns x and y, easting and northing, or lon and lat. Column names match regardless of case and
    spaces if that is unambiguous. Rows with a missing value in a used column are dropped, and
    counted in the summary. The result's methods take tables with the same columns.

    ``domain``, ``weights``, ``crs`` and ``options`` are as for :func:`fit`, but ``weights``,
    ``offset`` and ``censored`` may also name a column. The response may hold censored values as
    text, such as ``"<0.5"`` or ``">200"``. For a hurdle family, ``presence`` is the right-hand side
    of the presence model, such as ``"~ s(depth)"``; the default is the terms of ``formula`` without
    any offset.

    Examples
    --------
    >>> from bpst import datasets
    >>> soil, outline = datasets.meuse()
    >>> res = fit_formula("log(zinc) ~ elev + C(ffreq)", soil, domain=outline)
    >>> list(res.params.index)
    ['elev', 'C(ffreq)[T.2]', 'C(ffreq)[T.3]']
    >>> res.predict(soil.head(2)).round().tolist()
    [7.0, 7.0]
    """
    validate_option_names(options)
    table = to_frame(data)
    inputs = Inputs(
        formula=formula, presence=presence, table=table, coords=coords, weights=weights, crs=crs
    )
    return fit_inputs(inputs, domain, extract_options(options))


def fit_events(
    events: Points | Frame,
    domain: Domain,
    formula: str = "~ 1",
    covariates: Mapping[str, object] | None = None,
    *,
    coords: Sequence[str] | None = None,
    crs: Crs | None = None,
    **options: object,
) -> Results:
    """Fit a Poisson process to the locations of ``events``, such as fires, cases or sightings.

    The log intensity is a surface plus the terms of ``formula``, a right-hand side such as
    ``"~ s(slope) + offset(log(population))"``. ``domain`` is the whole observation window.
    ``covariates`` has a map of the domain for each name in the formula: a raster file, an
    ``xarray.DataArray``, or a function of points in the coordinates of the events.

    ``coords``, ``crs`` and ``options`` are as for :func:`fit_formula`, but ``offset`` is a map too,
    on the log scale. Events at one location are treated as a cluster, unless
    ``shared_errors=False``.

    The result's methods need only points, and read the covariates from their maps. ``predict``
    gives events per unit area, in the units of the mesh, and ``total`` the expected count in a
    region.

    Examples
    --------
    >>> import numpy as np
    >>> points = np.random.default_rng(0).random((300, 2)) ** [0.5, 1]  # denser to the east
    >>> res = fit_events(points, [(0, 0), (1, 0), (1, 1), (0, 1)])
    >>> round(res.total().estimate)
    300
    """
    validate_option_names(options)
    inputs = Inputs(points=events, formula=formula, covariates=covariates, coords=coords, crs=crs)
    return fit_inputs(replace(inputs, is_events=True), domain, extract_options(options))
