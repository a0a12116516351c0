"""`pool`: one result from fits to several imputed copies of a table."""
