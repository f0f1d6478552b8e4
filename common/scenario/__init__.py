"""The scenario: everything that decides a run."""

from common.scenario.links import Channel, Fault, Loss
from common.scenario.schema import METHODS, Scenario

__all__ = ["METHODS", "Channel", "Fault", "Loss", "Scenario"]
