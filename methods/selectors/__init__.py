"""One module for each method. Heavy libraries are imported only when a method runs."""
