import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from mfcbf_gym.safety import Domain
from mfcbf_gym.swarm.interaction.neighbours import nearest


@given(
    st.integers(0, 999),
    st.sampled_from(["periodic", "walls"]),
    st.sampled_from([(3, 2), (40, 0.5), (1, 1)]),
    st.floats(0.01, 0.6),
    st.integers(1, 120),
)
def test_cell_lists_find_the_nearest_as_all_pairs_do(seed, boundary, size, reach, count):
    domain = Domain(size=size, origin=(100, -7), boundary=boundary)
    points = domain.origin + np.random.default_rng(seed).random((count, 2)) * size
    distances = np.linalg.norm(domain.offset(points[:, None] - points), axis=2) + 1e9 * np.eye(count)
    distances = np.pad(distances, ((0, 0), (0, 3)), constant_values=1e9)
    expected = np.where(np.sort(distances)[:, :3] < reach, np.argsort(distances)[:, :3], -1)
    assert np.array_equal(nearest(domain.frame, points.T.copy(), reach, 3), expected)
