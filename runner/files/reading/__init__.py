"""The reader of data files: `table.read_data` takes each through `formats`, `cells` and `rows`.

Nothing is imported here, so that `options` loads without any numerical library.
"""
