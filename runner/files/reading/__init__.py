"""Files that come in: `entry.read_data` takes them through `formats`, `cells` and `rows`.

Nothing is imported here, so that `options` loads without any numerical library.
"""
