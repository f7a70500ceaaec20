"""From a table to what a method sees: rows or periods, their seasons, and points to match."""
