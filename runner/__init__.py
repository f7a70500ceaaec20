"""The commands, and everything that touches files, Ray or MLflow."""
