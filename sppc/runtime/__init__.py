"""Runs the roles: in one process under virtual time, or apart over ZeroMQ."""
