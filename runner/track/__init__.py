"""The MLflow view of the store. Only the writer's own process loads MLflow."""
