"""The capabilities beyond the five papers, with one folder for each.

A folder holds all that is its own: its syntax, method, checks, results, plots and saved fields.
`engine`, `models`, `samplers` and `adjustments` import none of them.
"""
