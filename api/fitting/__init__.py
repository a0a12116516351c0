"""The steps from a template's arguments to a `Fit`, and the refits that repeat them.

`reading` turns a formula and a table into rows. `defaults` and `setting_up` turn those into a
set-up. `plain` samples it and calibrates the draws, and `finishing` makes the `Fit`.
"""
