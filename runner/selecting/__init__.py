"""What `runner.select` does: check the `order`, then take the `steps` from files to files."""
