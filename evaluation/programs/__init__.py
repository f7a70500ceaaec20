"""Stochastic programs as matrices: the extensive form, the recourse, and checked solves."""
