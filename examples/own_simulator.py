"""Put the filter between your own controller and your own simulator, with no Gymnasium."""

import numpy as np

from mfcbf_gym.safety import Disk, Domain, KernelOverlapBarrier, Polygon, SafetyFilter

DT, DIFFUSION = 0.02, 0.01
hazards = [Disk(center=(-1.0, 0.4), radius=0.5), Polygon([(1.0, -1.2), (2.0, -1.2), (1.5, -0.2)])]
barrier = KernelOverlapBarrier(hazards, bandwidth=0.15, domain=Domain(size=(12, 6), boundary="walls"))
shield = SafetyFilter(barrier, diffusion=DIFFUSION, rate=1.0, dt=DT, max_speed=1.5, circulation=1.0)

rng = np.random.default_rng(0)
positions, target, worst = rng.normal((-4.0, 0.0), 0.4, (500, 2)), np.array([4.0, 0.0]), 0.0
for step in range(600):
    result = shield.apply(positions, target - positions, t=step * DT)
    if not result.feasible:
        print(f"step {step}: only a best effort")
    positions += result.velocities * DT + rng.normal(0, np.sqrt(2 * DIFFUSION * DT), positions.shape)
    worst = max(worst, barrier.inside(positions).mean())

arrived = np.mean(np.linalg.norm(positions - target, axis=1) < 1)
print(f"arrived: {arrived:.0%}; most inside at once: {worst:.1%}")
