"""Moved to `methods.data.history`."""

from methods.data.history import CalendarRows

__all__ = ["CalendarRows"]
