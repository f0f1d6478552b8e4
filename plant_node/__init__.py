"""Dynamics, disturbances, the clocks and the plant role."""
