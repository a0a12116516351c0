"""The steps from a template's arguments to a `Fit`, and the refits that repeat them.

`reading` turns a formula and a table into validated rows. `defaults` and `setting_up` turn those
into a set-up, which holds all that is known before sampling. `plain` samples its posterior and
calibrates the draws, and `finishing` makes the `Fit`. `cross_validation` and `bootstrap` repeat
these steps on other rows, through `refit`.

A template is a model that a user has specified and not yet fitted, such as
`pmq.ALD(formula, data)`. A `Fit` is the result. To calibrate draws is to give them the spread of
valid intervals.
"""
