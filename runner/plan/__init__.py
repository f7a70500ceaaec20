"""From an experiment file and flags to a list of jobs. Every mistake is caught here."""
