"""The reader of data files, which `table.read_data` takes through three steps.

`opening` finds a file's cells, `wide_or_long` makes a block of dated numbers of them, and `table`
joins and cleans the blocks. Nothing is imported here, so that `options` loads without NumPy.
"""
