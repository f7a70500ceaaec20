"""The reader of data files, whose steps `table` takes in this order.

`opening` splits a file into cells, and `layout` finds the table among them. `times` finds the rows'
times, `columns` reads their numbers, and `steps` orders them. `joining` puts tables together, and
`cleaning` handles gaps and prices. Nothing is imported here, so that `options` loads without NumPy.
"""
