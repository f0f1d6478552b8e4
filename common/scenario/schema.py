"""The scenario's tables, and the checks that span them."""

import math
from typing import Annotated, Literal, Self, get_args

import numpy as np
from pydantic import Field, ValidationError, model_validator

from common.arrays import Array
from common.errors import InputError
from common.scenario import fields
from common.scenario.explain import explain
from common.scenario.fields import Matrix, NonNegative, Positive, Probability, Table, Vector, Weight
from common.scenario.links import LOSS_KEYS, Channel, Fault, Loss

Method = Literal["omp", "fista", "l2", "least-squares", "min-bytes", "l0-exact", "cosamp"]
CodecName = Literal["sparse", "dense", "packed", "dense-float32", "dense-float16"]
METHODS: tuple[str, ...] = get_args(Method)

METHOD_KEYS: dict[str, tuple[str, ...]] = {
    "omp": ("cost_margin", "R"),
    "fista": ("mu", "r", "epsilon", "max_iterations"),
    "l2": ("r",),
    "least-squares": (),
    "min-bytes": ("cost_margin", "R"),
    "l0-exact": ("cost_margin", "R"),
    "cosamp": ("max_nonzeros",),
}

# Longer than any packet can live, so that an old step number never passes for the present one.
_WRAP_S = 5.0


class Plant(Table):
    """x⁺ = Ax + Bu + noise + kicks."""

    A: Matrix
    B: Matrix
    continuous: bool = False
    dt: Annotated[float, Field(ge=1e-6, le=86_400)] = 0.02
    initial_state: Vector | None = None
    noise: NonNegative = 0.0
    kick_probability: Probability = 0.0
    kick_size: NonNegative = 1.0
    divergence_limit: Positive = 1e100
    source: Annotated[str, Field(max_length=1000)] | None = None


class Controller(Table):
    """How plans are chosen. A key that is None takes its method's default."""

    method: Method = "omp"
    horizon: Annotated[int, Field(ge=1, le=fields.MAX_HORIZON)] = 10
    Q: Weight = 1.0
    R: Weight | None = None
    mu: Positive | None = None
    r: Positive | None = None
    epsilon: Positive | None = None
    cost_margin: Annotated[float, Field(gt=0, le=1000)] | None = None
    max_nonzeros: Annotated[int, Field(ge=1, le=fields.MAX_PLAN_VALUES)] | None = None
    max_iterations: Annotated[int, Field(ge=1, le=10**7)] | None = None

    @model_validator(mode="after")
    def _one_of_r_and_epsilon(self) -> Self:
        if self.r is not None and self.epsilon is not None:
            raise ValueError("give r or epsilon, not both: each fixes the other")
        return self


class Actuator(Table):
    fallback: Literal["zero", "hold"] = "zero"


class Packet(Table):
    codec: CodecName | None = None
    step_bits: Annotated[int, Field(ge=4, le=32)] | None = None


class Record(Table):
    max_megabytes: Annotated[float, Field(ge=0.01, le=1e6)] = 128.0


class Scenario(Table):
    """A checked scenario. Make one with `sppc.load_scenario`."""

    name: Annotated[str, Field(min_length=1, max_length=200)] = "scenario"
    description: Annotated[str, Field(max_length=1000)] | None = None
    seed: Annotated[int, Field(ge=0, lt=2**63)] = 1
    steps: Annotated[int, Field(ge=1, le=fields.MAX_STEPS)] | None = None
    plant: Plant
    controller: Controller = Field(default_factory=Controller)
    channel: Channel = Field(default_factory=Channel)
    sensor: Loss = Field(default_factory=Loss)
    actuator: Actuator = Field(default_factory=Actuator)
    packet: Packet = Field(default_factory=Packet)
    record: Record = Field(default_factory=Record)
    faults: Annotated[list[Fault], Field(max_length=fields.MAX_FAULTS)] = Field(default_factory=list)

    @property
    def n(self) -> int:
        """The number of states."""
        return len(self.plant.A)

    @property
    def m(self) -> int:
        """The number of inputs."""
        return len(self.plant.B[0])

    @property
    def horizon(self) -> int:
        return self.controller.horizon

    @property
    def drop_bound(self) -> int | None:
        return self.channel.drop_bound(self.horizon)

    @property
    def codec(self) -> CodecName:
        return self.packet.codec or ("packed" if self.controller.method == "min-bytes" else "sparse")

    @property
    def step_bits(self) -> int:
        """The width of the wrapping step number in a `packed` packet."""
        return self.packet.step_bits or self._fewest_step_bits()

    def _fewest_step_bits(self) -> int:
        return max(4, math.ceil(math.log2(_WRAP_S / self.plant.dt)))

    def weights(self) -> tuple[Array, Array]:
        """Q (n, n) and R (m, m) as matrices. An absent R is zero."""
        R = self.controller.R
        return _weight("Q", self.controller.Q, self.n), _weight("R", 0.0 if R is None else R, self.m)

    def unused_keys(self) -> list[str]:
        """Keys that are set, but that the chosen method or loss model does not read."""
        unused = []
        for name, table, choice, keys in (
            ("controller", self.controller, self.controller.method, METHOD_KEYS),
            ("channel", self.channel, self.channel.loss, LOSS_KEYS),
            ("sensor", self.sensor, self.sensor.loss, LOSS_KEYS),
        ):
            others = {key for group in keys.values() for key in group} - set(keys[choice])
            unused += [f"{name}.{key}" for key in sorted(others) if getattr(table, key) is not None]
        return unused

    def check_fault(self, fault: Fault, key: str) -> None:
        """Raise InputError unless `fault` fits this plant and these links."""
        if isinstance(fault.kick, list) and len(fault.kick) != self.n:
            raise InputError(f"{key}.kick: has {len(fault.kick)} entries, but the plant has {self.n} states")
        for name, link in (("channel", self.channel), ("sensor", self.sensor)):
            try:
                link.changed(getattr(fault, name))
            except ValidationError as error:
                raise explain(error, type(link), f"{key}.{name}") from None

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        self._check_shapes()
        Q, R = self.weights()
        if not _positive_definite(Q):
            raise ValueError(f"controller.Q: must be positive definite, but {_least_eigenvalue(Q)}")
        if np.linalg.eigvalsh(R)[0] < -1e-12 * np.abs(R).max():
            raise ValueError(f"controller.R: must be positive semidefinite, but {_least_eigenvalue(R)}")
        if self.step_bits < self._fewest_step_bits():
            raise ValueError(
                f"packet.step_bits: at dt = {self.plant.dt:g} s it takes {self._fewest_step_bits()} bits "
                "to tell an old packet from a new one"
            )
        for index, fault in enumerate(self.faults):
            self.check_fault(fault, f"faults[{index}]")
        return self

    def _check_shapes(self) -> None:
        n, m, plant = self.n, self.m, self.plant
        if len(plant.A[0]) != n:
            raise ValueError(f"plant.A: must be square, but is {n}×{len(plant.A[0])}")
        if len(plant.B) != n:
            raise ValueError(f"plant.B: is {len(plant.B)}×{m}, but plant.A is {n}×{n}; B needs {n} rows")
        for key, size, what, limit in (
            ("plant.A", n, "states", fields.MAX_STATES),
            ("plant.B", m, "inputs", fields.MAX_INPUTS),
            ("controller.horizon", self.horizon * m, "values in a plan", fields.MAX_PLAN_VALUES),
        ):
            if size > limit:
                raise ValueError(f"{key}: {size} {what} is past the limit of {limit}")
        if plant.initial_state is not None and len(plant.initial_state) != n:
            raise ValueError(
                f"plant.initial_state: has {len(plant.initial_state)} entries, but the plant has {n} states"
            )


def _weight(name: str, value: Weight, size: int) -> Array:
    given = np.array(value, dtype=np.float64)
    if given.shape in ((), (size,)):
        return np.eye(size) * given
    if given.shape != (size, size):
        shape = "×".join(map(str, given.shape))
        raise ValueError(
            f"controller.{name}: must be a number, a diagonal of {size} or a {size}×{size} matrix, "
            f"but its size is {shape}"
        )
    if np.abs(given - given.T).max() > 1e-9 * np.abs(given).max():
        raise ValueError(f"controller.{name}: must be symmetric")
    return (given + given.T) / 2


def _positive_definite(matrix: Array) -> bool:
    """Beyond rounding, which can lift a singular CᵀC above zero; and whatever the units of the states."""
    with np.errstate(all="ignore"):
        scale = np.sqrt(np.diag(matrix))
        unit = matrix / scale / scale[:, None]
    return bool((np.abs(unit) < 2).all() and np.linalg.eigvalsh(unit)[0] > 1e-15 * len(matrix))


def _least_eigenvalue(matrix: Array) -> str:
    least = np.linalg.eigvalsh(matrix)[0]
    return f"its least eigenvalue is {least:.3g}" + (", which is zero but for rounding" if least > 0 else "")
