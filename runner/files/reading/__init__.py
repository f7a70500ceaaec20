"""The reader of data files, whose steps `table` takes in this order.

`opening` splits a file into cells, and `layout` finds the table among them. `times` dates its rows,
and `columns` reads its numbers. `joining` puts several tables together, and `cleaning` handles
gaps, steps and prices. Nothing is imported here, so that `options` loads without NumPy.
"""
