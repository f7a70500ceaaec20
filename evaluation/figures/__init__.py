"""Figures of an experiment's tables, as matplotlib objects that touch no global state."""

from evaluation.figures.encoding import render

__all__ = ["render"]
