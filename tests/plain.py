"""The mathematics in plain NumPy, by brute force, to hold the compiled kernels against."""

import itertools

import numpy as np
import shapely

from mfcbf_gym.safety import Disk, Domain, Polygon

TORUS = Domain()


def images(points, domain):
    """Return the points with their periodic images, or with their mirror images in the walls."""
    shifts = np.array(list(itertools.product((-1, 0, 1), repeat=2)))
    flips = np.ones_like(shifts) if domain.periodic else 1 - 2 * np.abs(shifts)
    return (flips[:, None] * points + shifts[:, None] * domain.size).reshape(-1, 2)


def disk_nodes(x, y, radius, order=24):
    """Return Gauss-Legendre nodes and weights on a disk."""
    nodes, weights = np.polynomial.legendre.leggauss(order)
    r, angles = radius * (nodes + 1) / 2, 2 * np.pi * np.arange(3 * order) / (3 * order)
    points = (r[:, None] * np.exp(1j * angles)).ravel()
    return np.c_[x + points.real, y + points.imag], np.repeat(
        weights * r * radius * np.pi / angles.size, angles.size
    )


def box_nodes(low, high, order=40):
    nodes, weights = np.polynomial.legendre.leggauss(order)
    half = np.subtract(high, low) / 2
    return low + half * (1 + np.array(list(itertools.product(nodes, nodes)))), np.outer(
        weights, weights
    ).ravel() * half.prod()


def potential(pieces, bandwidth, positions, domain=TORUS, blur=0.0):
    """Return C, its gradient and its Laplacian by quadrature over separate (nodes, weights) pieces."""
    nodes, weights = np.vstack([piece[0] for piece in pieces]), np.concatenate([piece[1] for piece in pieces])
    nodes, weights, variance = images(nodes, domain), np.tile(weights, 9) / weights.sum(), bandwidth**2 + blur
    near = np.all(np.abs(nodes) < np.divide(domain.size, 2) + 10 * bandwidth, axis=1)
    offsets = positions[:, None] - nodes[near]
    squared = (offsets**2).sum(axis=2)
    kernel = weights[near] * np.exp(-squared / (2 * variance)) * bandwidth**2 / variance
    gradient = -np.einsum("ij,ijk->ik", kernel, offsets) / variance
    return kernel.sum(axis=1), gradient, (kernel * (squared / variance - 2)).sum(axis=1) / variance


def disks_potential(rows, bandwidth, positions, domain=TORUS, blur=0.0):
    return potential([disk_nodes(*row) for row in rows], bandwidth, positions, domain, blur)


def in_disks(rows, positions, domain=TORUS):
    rows = np.reshape(rows, (-1, 3))
    return (np.linalg.norm(domain.offset(positions[:, None] - rows[:, :2]), axis=2) < rows[:, 2]).any(axis=1)


def drift(leaders, followers, domain=TORUS, length=np.pi, reach=8):
    """Return mean_j g(x − y_j), summed over the images on a torus."""
    total, cells = np.zeros_like(followers), range(-reach, reach + 1) if domain.periodic else [0]
    for shift in itertools.product(cells, cells):
        offsets = followers[:, None] - leaders + np.multiply(shift, domain.size)
        distance = np.linalg.norm(offsets, axis=2, keepdims=True)
        total += (offsets / np.maximum(distance, 1e-300) * np.exp(-distance / length)).mean(axis=1)
    return total


def flock_drift(leaders, followers, s):
    """Return the drift of a flock with the settings s, summed over all pairs."""

    def pushes(sources, strength, reach):
        offsets = s.domain.offset(followers[:, None] - sources)
        distances = np.linalg.norm(offsets, axis=2, keepdims=True)
        sizes = strength * np.maximum(0, 1 - distances / reach)
        return (sizes * offsets / np.maximum(distances, 1e-300)).sum(axis=1), sizes.sum(axis=1)

    total, alarm = pushes(leaders, s.repulsion_strength, s.repulsion_range)
    if s.flock_spacing:
        offsets = s.domain.offset(followers - followers[:, None])
        seen = np.linalg.norm(offsets, axis=2, keepdims=True) <= s.flock_sight
        c = (offsets * seen).sum(axis=1) / seen.sum(axis=1)
        length = np.maximum(np.linalg.norm(c, axis=1, keepdims=True), 1.5 * s.flock_spacing)
        total += np.minimum(s.flock_cohesion, alarm) * c / length
        total += pushes(followers, s.flock_separation, s.flock_spacing)[0]
    speeds = np.linalg.norm(total, axis=1, keepdims=True)
    return total / np.maximum(speeds / (s.follower_speed or np.inf), 1)


def uniform(rng, size, domain=TORUS):
    return rng.uniform(-0.5, 0.5, (size, 2)) * domain.size


def as_shapely(hazard, t=0.0):
    """Return a shape at time t, if it meets no wall. A disk is a polygon within 1e-5 of its radius."""
    if isinstance(hazard, Disk):
        shape = shapely.Point(hazard.center).buffer(hazard.radius, 256)
    elif isinstance(hazard, Polygon):
        shape = shapely.Polygon(hazard.vertices)
    else:
        y, x = np.nonzero(hazard.pixels[::-1])
        rows, columns = hazard.pixels.shape
        shape = shapely.transform(
            shapely.union_all(shapely.box(x, y, x + 1, y + 1)),
            lambda points: (points / (columns, rows) - 0.5) * hazard.size + hazard.center,
        )
    return shapely.transform(shape, lambda points: points + np.multiply(hazard.velocity, t))


def tiled(shape, domain):
    """Return a Shapely shape's copies in the nine tiles: shifted, or mirrored in the walls."""
    copies = []
    for tile in itertools.product((-1, 0, 1), repeat=2):
        flip = 1 if domain.periodic else 1 - 2 * np.abs(tile)
        shift = domain.center + np.multiply(tile, domain.size)
        copies.append(shapely.transform(shape, lambda p, f=flip, s=shift: s + f * (p - domain.center)))
    return copies


def least_gaps(before, after, domain=None):
    """Return each point's least distance to another, as all go straight from one place to the next."""
    wrapped = domain.offset if domain else np.asarray
    offsets, steps = wrapped(before[:, None] - before), wrapped(after - before)
    closing = steps[:, None] - steps
    share = np.clip(-(offsets * closing).sum(axis=2) / ((closing**2).sum(axis=2) + 1e-300), 0, 1)
    gaps = np.linalg.norm(offsets + share[..., None] * closing, axis=2)
    return (gaps + np.diag(np.full(len(gaps), np.inf))).min(axis=1)
