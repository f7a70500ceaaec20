"""What the commands share: flags, messages and signals. Imports nothing that slows --help."""
