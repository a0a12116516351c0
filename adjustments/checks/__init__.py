"""Every decision to warn, with the warning's text.

A check is a function that returns messages. `warning.warn` issues them.
"""
