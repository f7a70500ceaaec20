"""The user's own code: how it is loaded, what it reads, and how its answers are checked."""
