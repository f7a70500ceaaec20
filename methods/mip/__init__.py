"""The Pyomo models of the two exact methods. Importing any of them loads Pyomo."""
