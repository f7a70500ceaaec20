"""The record of a sweep. The tables, the report and MLflow are views of it."""
