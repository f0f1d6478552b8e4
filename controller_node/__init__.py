"""The design, its guarantees, the solvers and the controller role."""
