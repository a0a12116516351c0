"""Users' tables as plain columns, and the kind of each: number, category or date.

Nothing here knows of formulas or of models.
"""
