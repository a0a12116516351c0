"""The steps from a template's arguments to a `Fit`, and the refits that repeat them.

`reading` turns a formula and a table into validated rows. `defaults` and `setting_up` turn those
into a set-up, which holds all that is known before sampling. `plain` samples its posterior and
calibrates the draws, and `finishing` makes the `Fit`. `cross_validation` and `bootstrap` repeat
these steps on other rows, through `refit`.
"""
