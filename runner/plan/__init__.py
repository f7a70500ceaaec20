"""From an experiment to its cases and sets. Every mistake is caught here."""
