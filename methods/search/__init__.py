"""Search steps that several methods share."""
