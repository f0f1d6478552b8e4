"""The plan buffer and the actuator role."""
