"""Read a GeoJSON file as one shape: all of its geometries, as far as they lie in the domain."""

import json
import os
from typing import Any

import numpy as np

from mfcbf_gym import text
from mfcbf_gym.compiled.vectors import Vector
from mfcbf_gym.geometry import grids, obstacles
from mfcbf_gym.geometry.domain import Domain, Frame
from mfcbf_gym.geometry.forecasts import Forecast
from mfcbf_gym.geometry.shapes import MOST_VERTICES, Hazard, Mask, Polygon

_MOST_BYTES = 100_000_000
_PIXELS = 2048  # along the domain's longer side
_LONGEST_EDGE = 0.05  # degrees. An edge is straight in longitude and latitude, and so bends on the site
_ROUND_THE_SITE = 1.0  # degrees that are kept before the projection, which fails on the far side of the Earth


def is_geojson(given: Any) -> bool:
    return isinstance(given, dict) and given.get("shape") == "geojson"


def read_geojson(path: str | os.PathLike[str], domain: Domain, forecast: Forecast | None) -> Hazard:
    """Return a polygon if that is all, and else a mask of every pixel that the geometries touch.

    Beside a forecast the coordinates are longitudes and latitudes. Otherwise they are the site's own.
    """
    import shapely

    try:
        content = text.read_text(text.expanded(path), _MOST_BYTES)
        parts = [shapely.geometry.shape(each) for each in _geometries(json.loads(content))]
    except (
        KeyError,
        TypeError,
        AttributeError,
        ValueError,
        RecursionError,
        shapely.errors.ShapelyError,
    ) as error:
        raise ValueError(f"{path} is not valid GeoJSON: {error}") from None
    if not np.isfinite(shapely.get_coordinates(parts)).all():
        raise ValueError(f"{path} is not valid GeoJSON: a coordinate is not a finite number")
    parts = shapely.make_valid(shapely.get_parts(shapely.force_2d(parts)))
    if forecast is not None:
        parts = _on_the_site(parts, forecast)
    whole = shapely.union_all(shapely.intersection(parts, shapely.box(*domain.corners.ravel())))
    if whole.is_empty:
        advice = "" if forecast else "; only a flow from NetCDF says where longitudes and latitudes lie"
        raise ValueError(f"no part of {path} lies in the domain, {domain.describe()}{advice}")
    is_plain = whole.geom_type == "Polygon" and not whole.interiors
    if is_plain and len(whole.exterior.coords) <= MOST_VERTICES:
        return Polygon(tuple(whole.exterior.coords[:-1]))
    return _mask(whole, max(domain.size) / _PIXELS)


def _geometries(document: Any) -> list[Any]:
    if document is None:
        return []
    if document["type"] == "Feature":
        return _geometries(document["geometry"])
    members = document.get("features", document.get("geometries"))
    return [document] if members is None else [each for member in members for each in _geometries(member)]


def _on_the_site(parts: Any, forecast: Forecast) -> Any:
    import shapely

    if np.abs(shapely.get_coordinates(parts)).max(initial=0) > 360:
        raise ValueError("beside a flow from NetCDF, GeoJSON must be in longitude and latitude")
    forecast.located(np.empty((0, 2)))  # which refuses a forecast that has no projection
    points = grids.centers(forecast.domain.frame, (256, 256)) + np.transpose([forecast.corner])
    longitudes, latitudes = forecast.projection(*points, inverse=True)
    longitudes = (longitudes - longitudes[0] + 180) % 360 + longitudes[0] - 180
    west, south = np.min([longitudes, latitudes], axis=1) - _ROUND_THE_SITE
    east, north = np.max([longitudes, latitudes], axis=1) + _ROUND_THE_SITE
    windows = [shapely.box(west + turn, south, east + turn, north) for turn in (-360, 0, 360)]
    near = shapely.intersection(parts, shapely.union_all(windows))
    return shapely.make_valid(shapely.transform(shapely.segmentize(near, _LONGEST_EDGE), forecast.located))


def _mask(whole: Any, pixel: float) -> Mask:
    import shapely

    low, high = np.reshape(whole.bounds, (2, 2))
    size = np.maximum(high - low, pixel)
    frame = Frame(Vector(*size), False, Vector(*(low + high) / 2))
    shape = grids.shape_for(frame, pixel, low=1, high=_PIXELS)
    shapely.prepare(whole)
    pixels = shapely.contains_xy(
        whole, grids.axis(frame, 0, shape[0])[:, None], grids.axis(frame, 1, shape[1])
    )
    parts = shapely.get_parts(shapely.get_parts(whole))
    lines = [*shapely.get_rings(parts), *parts[shapely.get_dimensions(parts) < 2]]
    points, owners = shapely.get_coordinates(lines, return_index=True)
    following = np.minimum(np.arange(1, len(points) + 1), len(points) - 1)
    ends = np.where((owners[following] == owners)[:, None], points[following], points)
    edges = np.pad(np.hstack([points, ends]), ((0, 0), (0, obstacles.COLUMNS - obstacles.RADIUS)))
    to_a_corner = float(np.hypot(*(size / shape))) / 2
    pixels |= obstacles.gaps_on_grid(frame, edges, shape, to_a_corner) < to_a_corner
    return Mask(pixels.T[::-1], center=frame.center, size=tuple(size))
