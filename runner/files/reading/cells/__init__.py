"""Step 2: what the cells mean. They become times, labels and columns of numbers."""
