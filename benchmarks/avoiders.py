"""Other ways to keep robots apart, for comparison. Each maps (N, 2) positions and wishes to velocities."""

from collections.abc import Callable, Sequence

import numpy as np
import osqp
from scipy import sparse
from scipy.spatial import KDTree

from mfcbf_gym.safety import Disk

Avoider = Callable[[np.ndarray, np.ndarray], np.ndarray]
_SIDES = 8  # of the polygon within the speed limit
_RATE = 5.0  # γ, a second
_HORIZON = 1.0  # ORCA's, in seconds
_SPARE = 1.05  # both get the margin that the risk filter keeps, in radii


def pairwise_qp(size: tuple[float, float], disks: Sequence[Disk], radius: float, speed: float) -> Avoider:
    """One QP for all, with ḣ ≥ −γ·h for each gap h. Its pairs change, so each call sets it up anew."""
    angles = 2 * np.pi * np.arange(_SIDES) / _SIDES
    radius, sides = _SPARE * radius, np.c_[np.cos(angles), np.sin(angles)]

    def avoid(points: np.ndarray, wishes: np.ndarray) -> np.ndarray:
        count, everyone = len(points), np.arange(len(points))

        def rows(agents: np.ndarray, normals: np.ndarray) -> sparse.coo_array:
            places = np.arange(len(agents)).repeat(2), (2 * agents[:, None] + (0, 1)).ravel()
            return sparse.coo_array((normals.ravel(), places), shape=(len(agents), 2 * count))

        reach = 2 * radius + 2 * speed / _RATE  # no further pair can bind
        i, j = KDTree(points).query_pairs(reach, output_type="ndarray").T
        offsets = points[i] - points[j]
        distances = np.linalg.norm(offsets, axis=1, keepdims=True)
        blocks = [rows(i, offsets / distances) - rows(j, offsets / distances)]
        least = [-_RATE * (distances[:, 0] - 2 * radius)]
        for disk in disks:
            distances = np.linalg.norm(points - disk.center, axis=1, keepdims=True)
            blocks.append(rows(everyone, (points - disk.center) / distances))
            least.append(-_RATE * (distances[:, 0] - disk.radius - radius))
        limits = np.full((count, _SIDES), speed * np.cos(np.pi / _SIDES))
        for side in range(0, _SIDES, _SIDES // 4):  # those that face the walls
            gaps = np.abs(sides[side]) @ size / 2 + points @ sides[side] - radius
            limits[:, side] = np.minimum(limits[:, side], _RATE * gaps)
        blocks.append(rows(everyone.repeat(_SIDES), np.tile(sides, (count, 1))))
        low, solver = np.concatenate([*least, -limits.ravel()]), osqp.OSQP()
        problem = (
            sparse.identity(2 * count, format="csc"),
            -wishes.ravel(),
            sparse.csc_matrix(sparse.vstack(blocks)),
        )
        solver.setup(*problem, low, np.full(low.size, np.inf), verbose=False, eps_abs=1e-4, eps_rel=1e-4)
        result = solver.solve(raise_error=False)
        return result.x.reshape(-1, 2) if result.info.status.startswith("solved") else np.zeros_like(wishes)

    return avoid


def orca(size: tuple[float, float], disks: Sequence[Disk], radius: float, speed: float, dt: float) -> Avoider:
    """The RVO2 library, through `pyrvo`. A little jitter breaks symmetries, in which it would stall."""
    import pyrvo

    rng, reach = np.random.default_rng(0), 2 * radius + 2 * speed * _HORIZON
    world = pyrvo.RVOSimulator(dt, reach, 10, _HORIZON, _HORIZON / 2, _SPARE * radius, speed)
    world.add_obstacle([(x * size[0] / 2, y * size[1] / 2) for x, y in ((-1, -1), (-1, 1), (1, 1), (1, -1))])
    for disk in disks:
        corners = disk.radius / np.cos(np.pi / 24) * np.exp(2j * np.pi * np.arange(24) / 24)
        world.add_obstacle([(disk.center[0] + z.real, disk.center[1] + z.imag) for z in corners])
    world.process_obstacles()

    def avoid(points: np.ndarray, wishes: np.ndarray) -> np.ndarray:
        wishes = wishes + rng.normal(0, 1e-3 * speed, wishes.shape)
        for k, (point, wish) in enumerate(zip(points.tolist(), wishes.tolist(), strict=True)):
            if k == world.get_num_agents():
                world.add_agent(point)
            world.set_agent_position(k, point)
            world.set_agent_pref_velocity(k, wish)
        world.do_step()
        return np.array([world.get_agent_velocity(k).to_tuple() for k in range(len(points))])

    return avoid
