"""NetCDF and GeoJSON as people save them, against pyproj's geodesics and Shapely."""

import json

import numpy as np
import pyproj
import pytest
import shapely
import xarray

from mfcbf_gym.geometry import region
from mfcbf_gym.safety import Mask, Polygon, RiskFilter
from mfcbf_gym.scenario import CoverageScenario, documents, load_scenario

EARTH = pyproj.Geod(ellps="WGS84")
DAY = 86_400


def in_degrees(longitudes=None, days=(0, 1, 2)):
    """A current of 0.5 m/s to the east that grows by 0.1 a day, over a deep one. The north-east is land."""
    longitudes = np.linspace(4, 6, 21) if longitudes is None else longitudes
    u = np.zeros((len(days), 2, 11, 21), np.float32)
    u[:, 0] = 0.5 + 0.1 * np.array(days)[:, None, None]
    u[..., 8:, 16:] = np.nan
    dimensions = "time", "depth", "lat", "lon"
    return xarray.Dataset(
        {
            "uo": (dimensions, u, {"standard_name": "eastward_sea_water_velocity", "units": "m s-1"}),
            "vo": (dimensions, 0 * u, {"standard_name": "northward_sea_water_velocity", "units": "m/s"}),
        },
        {
            "time": np.datetime64("2020-03-01", "ns") + np.array(days) * np.timedelta64(1, "D"),
            "depth": ("depth", [0.5, 100], {"positive": "down"}),
            "lat": ("lat", np.linspace(60, 61, 11), {"units": "degrees_north"}),
            "lon": ("lon", longitudes, {"units": "degrees_east"}),
        },
    )


def scenario_of(folder, *datasets, **settings):
    for k, dataset in enumerate(datasets):
        dataset.to_netcdf(folder / f"day{9 + k}.nc")
    return CoverageScenario(flow=folder / "day*.nc", max_speed=1, **settings)


def is_land(scenario, points):
    return region.inside(
        region.pack(scenario.domain.frame, scenario.fixed_hazards), np.array(points.T, order="C"), 0.0
    )


def test_a_forecast_in_degrees_gives_a_site_in_metres_with_its_land(tmp_path):
    scenario = scenario_of(tmp_path, in_degrees())
    places = np.array([(4.2, 60.1), (5.3, 60.6), (5.9, 60.95)])
    points = scenario.forecast.located(places)
    assert np.linalg.norm(points[0] - points[1]) == pytest.approx(
        EARTH.inv(*places[0], *places[1])[2], rel=1e-4
    )
    assert scenario.horizon == 2 * DAY and scenario.origin == (0, 0)
    assert is_land(scenario, points).tolist() == [False, False, True]
    a_second_later = scenario.forecast.located(np.array([EARTH.fwd(*places[0], 90, 0.65)[:2]]))
    assert np.allclose(scenario.water(points[:1], 1.5 * DAY), a_second_later - points[0], atol=1e-3)
    assert documents.decode(json.loads(json.dumps(documents.encode(scenario)))) == scenario
    shield = RiskFilter([], flow=tmp_path / "day9.nc", diffusion=0, dt=600, max_speed=1)
    assert (shield.domain, shield.hazards, shield.horizon) == (scenario.domain, (scenario.map,), 2 * DAY)


def in_centimetres(dataset):
    return dataset.assign(
        {name: (100 * each).assign_attrs(each.attrs, units="cm/s") for name, each in dataset.items()}
    )


@pytest.mark.parametrize(
    "datasets",
    [
        [in_degrees(days=[day]) for day in range(3)],
        [in_degrees().isel(time=day) for day in range(3)],
        [in_degrees(days=(0, 1)), in_degrees(days=(1, 2))],
        [in_degrees().isel(lat=slice(None, None, -1), depth=[1, 0]).transpose()],
        [in_centimetres(in_degrees())],
        [in_degrees((np.linspace(179, 181, 21) + 180) % 360 - 180)],
    ],
    ids=["days", "scalar times", "overlaps", "reversed", "centimetres", "date line"],
)
def test_other_ways_to_save_it_give_the_same_flow(tmp_path, datasets):
    (tmp_path / "plain").mkdir()
    plain = scenario_of(tmp_path / "plain", in_degrees())
    other = scenario_of(tmp_path, *datasets)
    assert other.flow.times == plain.flow.times and np.array_equal(other.map.pixels, plain.map.pixels)
    assert np.allclose(other.flow.velocities, plain.flow.velocities, atol=1e-5)


def test_a_projected_grid_keeps_its_cells(tmp_path):
    dataset = in_degrees().rename(lon="X", lat="Y")
    for name, cells in (("X", 21), ("Y", 11)):
        attributes = {"standard_name": f"projection_{name.lower()}_coordinate", "units": "km"}
        dataset[name] = name, 100 + 2.0 * np.arange(cells), attributes
    with pytest.raises(ValueError, match="point east and north, but it lacks a grid_mapping"):
        scenario_of(tmp_path, dataset)
    dataset.uo.attrs["standard_name"], dataset.vo.attrs["standard_name"] = "x_wind", "y_wind"
    scenario = scenario_of(tmp_path, dataset)
    assert (
        scenario.size == (42_000, 22_000)
        and scenario.map.pixels[:3, 16:].all()
        and scenario.map.pixels.sum() == 15
    )
    assert np.allclose(scenario.water([(1000, 1000)], DAY), (0.6, 0))


@pytest.mark.parametrize(
    ("variable", "attribute", "message"),
    [
        ("vo", "units", "vo lacks units"),
        ("uo", "standard_name", "standard_name of a velocity"),
        ("lat", "units", "lacks a dimension whose standard_name is projection_y_coordinate or latitude"),
    ],
)
def test_what_a_file_lacks_is_named(tmp_path, variable, attribute, message):
    dataset = in_degrees()
    del dataset[variable].attrs[attribute]
    with pytest.raises(ValueError, match=message):
        scenario_of(tmp_path, dataset)


def test_a_forecast_that_is_too_short_or_beside_another_site_is_refused(tmp_path):
    with pytest.raises(ValueError, match="flow ends at 172800, before the horizon 200000"):
        scenario_of(tmp_path, in_degrees(), horizon=200_000)
    with pytest.raises(ValueError, match="size cannot be given beside a flow from NetCDF"):
        scenario_of(tmp_path, size=(1, 1))


def test_a_long_coast_beyond_the_domain_is_covered_in_full_and_closely(tmp_path):
    in_degrees().to_netcdf(tmp_path / "sea.nc")
    longitudes = np.linspace(-20, 30, 100_000)
    shore = np.c_[longitudes, 60.3 + 0.1 * np.sin(9 * longitudes) + 0.01 * np.sin(400 * longitudes)]
    coast = shapely.Polygon([*shore, (30, -40), (-20, -40)])
    lane = shapely.box(4.5, 60.6, 5.2, 60.65)
    features = [{"type": "Feature", "geometry": each} for each in (coast.__geo_interface__, None)]
    (tmp_path / "coast.geojson").write_text(json.dumps({"type": "FeatureCollection", "features": features}))
    (tmp_path / "lane.geojson").write_text(shapely.to_geojson(lane), encoding="utf-8-sig")
    shapes = "".join(
        f'[[hazards]]\nshape = "geojson"\npath = "{name}.geojson"\n' for name in ("coast", "lane")
    )
    (tmp_path / "a.toml").write_text(
        f'version = 2\ntask = "coverage"\nflow = "sea.nc"\n[agents]\nmax_speed = 1\n{shapes}'
    )
    scenario = load_scenario(tmp_path / "a.toml")
    assert list(map(type, scenario.hazards)) == [Mask, Polygon]
    places = np.random.default_rng(0).uniform((4.1, 60), (5.9, 60.7), (3000, 2))
    both = shapely.union(shapely.clip_by_rect(coast, 3, 59, 7, 62), lane)
    shapely.prepare(both)
    found = is_land(scenario, scenario.forecast.located(places))
    assert found[shapely.contains_xy(both, *places.T)].all()
    assert shapely.dwithin(both, shapely.points(places[found]), 0.003).all()


def test_without_a_forecast_geojson_is_in_the_sites_units(tmp_path):
    path = tmp_path / "fence.geojson"
    path.write_text(shapely.to_geojson(shapely.LineString([(3, -5), (3, 8)])))
    site = {"origin": (0, 0), "max_speed": 1, "hazards": [{"shape": "geojson", "path": path}]}
    assert CoverageScenario(size=(10, 5), **site).floor.area == pytest.approx(35, rel=0.01)
    with pytest.raises(ValueError, match=r"hazards\[0\]: no part of .* lies in the domain"):
        CoverageScenario(size=(2, 2), **site)
    for content in ('{"type": "Polygon"}', '{"type": "LineString", "coordinates": [[0, 0], [Infinity, 1]]}'):
        path.write_text(content)
        with pytest.raises(ValueError, match="is not valid GeoJSON"):
            CoverageScenario(size=(2, 2), **site)
