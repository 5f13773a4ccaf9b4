"""Work out the flow of the scenario `slick`, and write its file: `python -m benchmarks.tide`.

It is the potential flow past the coasts and the island, which swings with the tide round a weak mean.
"""

import tomllib
from collections.abc import Sequence

import numpy as np
import shapely
from scipy import sparse

from mfcbf_gym.scenario.reader import SHIPPED

CELLS = 100, 40
TIMES = 25
PERIOD = 44_700  # seconds
TIDE, MEAN = 10_000, 1_500  # square metres a second, through the strait


def stream_function(
    size: Sequence[float], south: shapely.Geometry, north: shapely.Geometry, island: shapely.Geometry
) -> np.ndarray:
    """Return it at the cells' corners: 0 along the south shore, 1 along the north, and harmonic between."""
    x, y = np.meshgrid(*map(np.linspace, (0, 0), size, np.add(CELLS, 1)), indexing="ij")
    known = np.full(x.shape, np.nan)
    known[[0, -1]] = y[0] / size[1]
    known[shapely.intersects_xy(south, x, y) | (y == 0)] = 0
    known[shapely.intersects_xy(north, x, y) | (y == size[1])] = 1
    known = known.ravel()
    unknowns = np.arange(x.size)
    on_the_island = shapely.intersects_xy(island, x, y).ravel()
    unknowns[on_the_island] = on_the_island.argmax()  # it has one value, which lets no water circle it
    free = np.flatnonzero(np.isnan(known))
    columns = np.unique(unknowns[free], return_inverse=True)[1]
    spread = sparse.csr_array((np.ones(free.size), (free, columns)), (x.size, columns.max() + 1))
    laplacian = sparse.linalg.LaplacianNd(x.shape, dtype=float).tosparse()
    given = np.nan_to_num(known)
    solved = sparse.linalg.spsolve((spread.T @ laplacian @ spread).tocsc(), -spread.T @ laplacian @ given)
    return (given + spread @ solved).reshape(x.shape)


if __name__ == "__main__":
    scenario = tomllib.loads((SHIPPED / "slick.toml").read_text(encoding="utf-8"))
    size = scenario["domain"]["size"]
    south, north, island, _ = scenario["hazards"]
    coasts = shapely.Polygon(south["vertices"]), shapely.Polygon(north["vertices"])
    stream = stream_function(size, *coasts, shapely.Point(island["center"]).buffer(island["radius"]))
    width, height = np.divide(size, CELLS)
    u = np.diff(stream[1:] + stream[:-1], axis=1) / (2 * height)
    v = -np.diff(stream[:, 1:] + stream[:, :-1], axis=0) / (2 * width)
    times = np.linspace(0, PERIOD, TIMES)
    transports = MEAN + TIDE * np.sin(2 * np.pi * times / PERIOD)
    velocities = np.multiply.outer(transports, np.stack([u, v], axis=-1))
    np.savez_compressed(SHIPPED / "slick.npz", times=times, velocities=velocities.round(2).astype(np.float16))
