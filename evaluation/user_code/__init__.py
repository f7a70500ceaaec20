"""Load a user's code, record the files that it depends on, and send them to workers."""
