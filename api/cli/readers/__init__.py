"""From a path to a table, however people and their programs saved it.

What could be read in two ways is an error that names a flag.
"""
