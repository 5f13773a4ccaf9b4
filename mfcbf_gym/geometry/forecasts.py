"""Read a flow from files: a forecast in CF NetCDF, which also gives the site, or NumPy's arrays."""

import os
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from mfcbf_gym import checks, text
from mfcbf_gym.checks import Array
from mfcbf_gym.geometry import grids
from mfcbf_gym.geometry.domain import Domain
from mfcbf_gym.geometry.flow_tables import DOUBLE_GYRE, MOST_VECTORS, FlowTable, table_of
from mfcbf_gym.geometry.shapes import Mask

# The standard names of a velocity, in the order of our preference. Each has a place for the direction.
_VELOCITIES = (
    "{}_sea_water_velocity",
    "sea_water_{}_velocity",
    "surface_{}_sea_water_velocity",
    "surface_geostrophic_{}_sea_water_velocity",
    "barotropic_{}_sea_water_velocity",
    "barotropic_sea_water_{}_velocity",
    "{}_wind",
)
_ALONG_THE_GRID = "x", "y"
_BY_COMPASS = "eastward", "northward"
_METRES = {"m": 1.0, "meter": 1.0, "metre": 1.0, "km": 1e3, "kilometer": 1e3, "kilometre": 1e3}
_METRES |= {"cm": 1e-2, "centimeter": 1e-2, "centimetre": 1e-2}
_PER_SECOND = r"\s*(/|per)\s*s(ec(ond)?)?$|[\s.*]*s(ec(ond)?)?(\^|\*\*)?-1$"
_KNOT = 1852 / 3600
_NUDGE = 1e-4  # degrees: the step that shows where north is


@dataclass(frozen=True)
class Forecast:
    """A flow with its site, in metres and seconds from the site's lower-left corner and the first time."""

    table: FlowTable
    domain: Domain
    land: Mask | None
    projection: Any  # pyproj's Proj, or None if the file names none
    corner: tuple[float, float]  # in the projection's metres

    def located(self, degrees: Array) -> Array:
        """Return the site's (n, 2) points at rows of a longitude and a latitude."""
        if self.projection is None:
            raise ValueError("the flow's file has no grid_mapping, which longitudes and latitudes need")
        return np.transpose(self.projection(*degrees.T)) - self.corner

    def __deepcopy__(self, memo: object) -> "Forecast":
        return self  # it cannot change


def names_files(given: Any) -> bool:
    if isinstance(given, (list, tuple)):
        return bool(given) and all(map(names_files, given))
    return isinstance(given, (str, os.PathLike)) and given != DOUBLE_GYRE


def gives_a_site(given: Any) -> bool:
    return isinstance(given, Forecast) or (names_files(given) and not str(given).lower().endswith(".npz"))


def read_flow(given: Any, folder: Path = Path()) -> Forecast | FlowTable:
    """Read a path, a pattern such as "days/*.nc", or a list of these."""
    paths = []
    for name in given if isinstance(given, (list, tuple)) else [given]:
        path = folder / text.expanded(name)
        found = [path] if path.is_file() else sorted(path.parent.glob(path.name)) if path.name else []
        if not (found and all(each.is_file() for each in found)):
            raise FileNotFoundError(f"flow {str(name)!r} names no file, and is not {DOUBLE_GYRE!r}")
        paths += found
    try:
        if paths[0].suffix.lower() != ".npz":
            return _forecast(paths)
        checks.count("the number of .npz files", len(paths), high=1)
        with np.load(paths[0]) as arrays:
            return table_of(arrays["times"], arrays["velocities"])
    except (ValueError, KeyError, OSError) as error:
        raise ValueError(f"flow {paths[0]}: {error}") from None


def _forecast(paths: Sequence[Path]) -> Forecast:
    checks.extra("geo", "xarray")
    import xarray

    parts: list[Any] = []
    for path in paths:
        with xarray.open_dataset(path, engine="netcdf4", decode_timedelta=False) as dataset:
            part, by_compass, mapping = _surface_velocities(dataset)
        if parts and not (part.x.equals(parts[0].x) and part.y.equals(parts[0].y)):
            raise ValueError(f"{path.name} has another grid")
        parts.append(part)
        checks.count("the number of velocities", sum(each.size for each in parts) // 2, high=MOST_VECTORS)
    parts.sort(key=lambda part: part.time.values[0])  # where two overlap, the later one is the newer forecast
    data = xarray.concat(parts, "time").drop_duplicates("time", keep="last").sortby("time")
    seconds = (data.time.values - data.time.values[0]).astype("timedelta64[ms]").astype(float) / 1000
    in_degrees = data.x.attrs["in_degrees"]
    projection = _projection(data.x.values, data.y.values, in_degrees, mapping)
    corner, domain, shape = _site(data.x.values, data.y.values, projection if in_degrees else None)
    points = grids.centers(domain.frame, shape) + np.transpose([corner])
    on_its_grid = points
    if in_degrees:
        on_its_grid = np.array(projection(*points, inverse=True))
        on_its_grid[0] = (on_its_grid[0] - data.x.values.mean() + 180) % 360 + data.x.values.mean() - 180
    velocities, land = _regridded(data, on_its_grid)
    if by_compass:
        velocities = _turned_to_the_grid(velocities, points, projection)
    if land.all():
        raise ValueError("it has no water: each cell lacks a velocity at some time")
    mask = Mask(land.reshape(shape).T[::-1], center=domain.center, size=domain.size) if land.any() else None
    return Forecast(table_of(seconds, velocities.reshape(-1, *shape, 2)), domain, mask, projection, corner)


def _surface_velocities(dataset: Any) -> tuple[Any, bool, dict[str, Any]]:
    """Return them in m/s, indexed [x, y, time, component].

    Then come whether they point east and north, and the attributes of the grid's mapping.
    """
    import xarray

    by_name = {each.attrs.get("standard_name"): each for each in reversed(list(dataset.data_vars.values()))}
    pairs = [
        ([by_name[name.format(each)] for each in directions], directions == _BY_COMPASS)
        for name in _VELOCITIES
        for directions in (_ALONG_THE_GRID, _BY_COMPASS)
        if all(name.format(each) in by_name for each in directions)
    ]
    if not pairs:
        raise ValueError(
            "no two variables have the standard_name of a velocity, such as eastward_sea_water_velocity and "
            "northward_sea_water_velocity, the same with x and y, or x_wind and y_wind"
        )
    (u, v), by_compass = pairs[0]
    if set(u.dims) != set(v.dims):
        raise ValueError(f"{u.name} and {v.name} lie on staggered grids; interpolate them to one")
    x = _coordinate(u, "projection_x_coordinate", "longitude", "east")
    y = _coordinate(u, "projection_y_coordinate", "latitude", "north")
    time = next((each for each in u.coords.values() if _is_the_time(each, u)), None)
    if time is None:
        raise ValueError(f"{u.name} lacks a time with units such as 'hours since 2016-02-01'")
    surface = {}
    for name in set(u.dims) - {*x.dims, *y.dims, *time.dims}:
        is_vertical = u[name].attrs.get("axis") == "Z" or "positive" in u[name].attrs
        if u.sizes[name] > 1 and not (is_vertical or {name, u[name].attrs.get("standard_name")} & {"depth"}):
            raise ValueError(
                f"{u.name} has the dimension {name}, which is no depth; select one of its values"
            )
        surface[name] = int(np.abs(u[name].values).argmin()) if u.sizes[name] > 1 else 0
    checks.count("the number of velocities", x.size * y.size * time.size, high=MOST_VECTORS)
    order = *x.dims, *y.dims, *time.dims
    components = [_speed_unit(each) * each.isel(surface).transpose(*order).values for each in (u, v)]
    values = np.stack(components, axis=-1).reshape(x.size, y.size, time.size, 2)
    coordinates = {"x": ("x", x.values, x.attrs), "y": y.values, "time": np.atleast_1d(time.values)}
    data = xarray.DataArray(values, coordinates, ("x", "y", "time", "component"))
    mapping = dataset.variables.get(u.attrs.get("grid_mapping"))
    return data.sortby(["x", "y", "time"]), by_compass or x.attrs["in_degrees"], getattr(mapping, "attrs", {})


def _is_the_time(coordinate: Any, variable: Any) -> bool:
    is_a_date = " since " in coordinate.encoding.get("units", "")
    is_when_it_was_made = coordinate.attrs.get("standard_name") == "forecast_reference_time"
    has_another = any(" since " in variable[each].encoding.get("units", "") for each in variable.dims)
    return is_a_date and not is_when_it_was_made and (coordinate.ndim == 1 or not has_another)


def _coordinate(variable: Any, projected: str, angle: str, direction: str) -> Any:
    """Return one axis of a variable's grid, in metres or else in degrees."""
    for name in variable.dims:
        axis = variable[name].reset_coords(drop=True).astype(float)
        standard_name, units = axis.attrs.get("standard_name"), str(axis.attrs.get("units", ""))
        in_degrees = standard_name == angle or re.fullmatch(
            f"degrees?_?({direction}|{direction[0]})", units.lower()
        )
        if in_degrees or standard_name == projected:
            checks.count(f"the length of {name}", axis.size, low=2)
            values = (
                np.unwrap(axis.values, period=360) if in_degrees else axis.values * _length_unit(axis, units)
            )
            return axis.copy(data=values).assign_attrs(in_degrees=bool(in_degrees))
    raise ValueError(f"{variable.name} lacks a dimension whose standard_name is {projected} or {angle}")


def _length_unit(variable: Any, units: str) -> float:
    if not units:
        raise ValueError(f"{variable.name} lacks units")
    if (unit := _METRES.get(units.strip().lower().removesuffix("s"))) is None:
        raise ValueError(f"{variable.name} has the units {variable.attrs['units']!r}, which we do not know")
    return unit


def _speed_unit(variable: Any) -> float:
    units = str(variable.attrs.get("units", "")).strip().lower()
    if units in ("knot", "knots", "kt", "kn"):
        return _KNOT
    length, found = re.subn(_PER_SECOND, "", units)
    if units and not found:
        raise ValueError(f"{variable.name} has the units {units!r}, which are no speed that we know")
    return _length_unit(variable, length)


def _projection(x: Array, y: Array, in_degrees: bool, mapping: dict[str, Any]) -> Any:
    """Return a grid's own, or for one in degrees the one that keeps distances from its middle."""
    import pyproj

    if in_degrees:
        return pyproj.Proj(proj="aeqd", lon_0=(x[0] + x[-1]) / 2, lat_0=(y[0] + y[-1]) / 2, ellps="WGS84")
    if not mapping:
        return None
    written_out = mapping.get("proj4_string") or mapping.get("proj4")  # it often says more than the rest
    try:
        return pyproj.Proj(written_out or pyproj.CRS.from_cf(mapping), preserve_units=False)
    except (pyproj.exceptions.CRSError, KeyError):
        return None  # only what is given in degrees or by the compass needs one, and says so


def _edges(centers: Array) -> tuple[float, float]:
    return 1.5 * centers[0] - centers[1] / 2, 1.5 * centers[-1] - centers[-2] / 2


def _site(x: Array, y: Array, projection: Any) -> tuple[tuple[float, float], Domain, grids.Shape]:
    """Return the lower-left corner, the domain and the grid of a rectangle that the data fills."""
    (left, right), (bottom, top) = _edges(x), _edges(y)
    shape = x.size, y.size
    if projection is not None:
        if right - left > 90 or max(-bottom, top) >= 90:
            raise ValueError("it spans over 90° of longitude, or a pole; cut out a smaller part")
        sides = [projection(np.full(y.size, each), y)[0] for each in (left, right)]
        ends = [projection(x, np.full(x.size, each))[1] for each in (bottom, top)]
        left, right, bottom, top = sides[0].max(), sides[1].min(), ends[0].max(), ends[1].min()
        if right <= left or top <= bottom:
            raise ValueError("no rectangle of a flat map fits within it; cut out a part that is less wide")
        shape = 2 * x.size, 2 * y.size  # since its cells and the coast do not lie along the new ones
    size = float(right - left), float(top - bottom)
    return (float(left), float(bottom)), Domain(size=size, origin=(0, 0), boundary="walls"), shape


def _regridded(data: Any, points: Array) -> tuple[Array, Array]:
    """Return the (times, n, 2) velocities at (2, n) points of the data's grid, and which are on land."""
    from scipy.interpolate import RegularGridInterpolator

    axes = data.x.values, data.y.values
    missing = ~np.isfinite(data.values)
    if (empty := missing.all(axis=(0, 1, 3))).any():
        raise ValueError(f"it has no velocity at all at {data.time.values[empty][0]}")
    points = points.T.clip([each[0] for each in axes], [each[-1] for each in axes])
    land = RegularGridInterpolator(axes, missing.any(axis=(2, 3)).astype(float), "nearest")(points) > 0
    velocities = RegularGridInterpolator(axes, np.where(missing, 0.0, data.values))(points)
    return velocities.swapaxes(0, 1), land


def _turned_to_the_grid(velocities: Array, points: Array, projection: Any) -> Array:
    """Turn (times, n, 2) velocities that point east and north, at (2, n) points of a projection."""
    if projection is None:
        raise ValueError("its velocities point east and north, but it lacks a grid_mapping that we know")
    longitudes, latitudes = projection(*points, inverse=True)
    north = (1, 1j) @ (points - projection(longitudes, latitudes - _NUDGE))
    turned = (velocities @ (1, 1j)) * north / abs(north) / 1j
    return np.stack([turned.real, turned.imag], axis=-1)
