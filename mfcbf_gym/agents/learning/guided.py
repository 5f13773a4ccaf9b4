"""A residual policy in coverage and in the paper's shepherding: it adds to the action of `feedback`.

Its inputs are an agent's view and that action. `feedback` acts in every step of a decision.
"""

from mfcbf_gym.agents.base import forget
from mfcbf_gym.agents.laws import laws_for
from mfcbf_gym.agents.learning.views import Views, hold, with_ways
from mfcbf_gym.checks import Array, Parts
from mfcbf_gym.envs import SwarmEnv


class GuidedViews(Views):
    def __init__(self, env: SwarmEnv) -> None:
        super().__init__(env.core.known_setup, route=False)
        self._scenario = env.core.setup.scenario
        self.size += 2
        self.hold = hold(env.core.setup)
        self._feedback = laws_for(env.core.setup)["feedback"](env)
        self._first: dict[int, Array] = {}  # for each env of a batch, the action that `inputs` worked out

    def reset(self, row: int | None = None) -> None:
        forget(self._first, row)
        self._feedback.reset(row)

    def inputs(self, seen: Parts, row: int = 0) -> Array:
        self._first[row] = self._feedback._act_in(row, seen)
        return with_ways(super().inputs(seen, row), self._first[row].reshape(-1, 2), self._scenario)

    def commands(self, seen: Parts, actions: Array, row: int = 0) -> Array:
        given = self._first.pop(row) if row in self._first else self._feedback._act_in(row, seen)
        return (given + actions.ravel()).clip(-1, 1)
