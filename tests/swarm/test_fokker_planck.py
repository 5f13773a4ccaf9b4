import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mfcbf_gym.geometry import grids
from mfcbf_gym.geometry.domain import Domain
from mfcbf_gym.swarm.dynamics.fokker_planck import transport


@given(st.integers(0, 999), st.sampled_from(["periodic", "walls"]), st.floats(0, 1), st.floats(0.001, 1))
def test_mass_is_kept_and_never_negative(seed, boundary, diffusion, dt):
    rng, frame = np.random.default_rng(seed), Domain(size=(5, 3), boundary=boundary).frame
    mass = rng.dirichlet(np.full(240, 0.1)).reshape(20, 12)
    for _ in range(50):
        mass = transport(frame, mass, rng.normal(0, 5, (2, 240)), diffusion, dt, True)
    assert mass.min() >= 0
    assert mass.sum() == pytest.approx(1, abs=1e-10)


@pytest.mark.parametrize(("boundary", "wind"), [("periodic", 0.0), ("periodic", 0.2), ("walls", 0.0)])
def test_the_heat_equation_is_solved_to_second_order(boundary, wind):
    frame, errors = Domain(boundary=boundary).frame, []
    wave = 1.0 if boundary == "periodic" else 1.5
    for cells in (16, 32, 64):
        x, y = grids.centers(frame, (cells, cells)).reshape(2, cells, cells) + np.pi
        mass, count = 1 + np.cos(wave * x) * np.cos(2 * y), cells**2 // 32
        for _ in range(count):
            mass = transport(frame, mass, np.full((2, cells**2), wind), 0.1, 1 / count, False)
        exact = 1 + np.exp(-0.1 * (wave**2 + 4)) * np.cos(wave * (x - wind)) * np.cos(2 * (y - wind))
        errors.append(abs(mass - exact).max())
    assert np.log2(np.divide(errors[:-1], errors[1:])) == pytest.approx([2, 2], abs=0.15)
