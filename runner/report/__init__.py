"""The ranking of an experiment's series, and the page that presents it."""
