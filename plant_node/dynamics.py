"""x⁺ = Ax + Bu, with noise and kicks."""

import numpy as np

from common.arrays import Array
from common.model import discrete_model
from common.scenario import Scenario
from common.seeds import Source, generator, stream


def initial_state(scenario: Scenario) -> Array:
    if scenario.plant.initial_state is not None:
        return np.array(scenario.plant.initial_state)
    return generator(scenario.seed, Source.INITIAL_STATE).standard_normal(scenario.n)


class Dynamics:
    def __init__(self, scenario: Scenario) -> None:
        plant, n = scenario.plant, scenario.n
        self.x: list[float] = initial_state(scenario).tolist()
        self._plant, self._seed = plant, scenario.seed
        self._AB = np.hstack(discrete_model(scenario))
        noise, kicks = (generator(self._seed, source) for source in (Source.NOISE, Source.KICK_TIMES))
        self._noise = stream(lambda size: plant.noise * noise.standard_normal((size, n)))
        self._kicked = stream(lambda size: kicks.random(size) < plant.kick_probability)

    def kick(self, k: int, kick: float | list[float]) -> None:
        """Add a vector to x(k), or a push of the given length in a direction that the seed and k fix."""
        if not isinstance(kick, list):
            direction = generator(self._seed, Source.KICK_DIRECTION, k).standard_normal(len(self.x))
            kick = (kick / np.linalg.norm(direction) * direction).tolist()
        self._add(kick)

    def advance(self, k: int, u: list[float]) -> None:
        """From x(k) to x(k + 1). An overflow leaves inf or NaN, for the caller to notice."""
        with np.errstate(all="ignore"):
            self.x = self._AB.dot(self.x + u).tolist()
        if self._plant.noise:
            self._add(next(self._noise))
        if self._plant.kick_probability and next(self._kicked):
            self.kick(k + 1, self._plant.kick_size)

    def _add(self, change: list[float]) -> None:
        self.x = [value + extra for value, extra in zip(self.x, change, strict=True)]
