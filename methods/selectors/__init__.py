"""The methods, a module for each family. Heavy libraries are imported only when a method runs."""
