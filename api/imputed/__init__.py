"""Fits to several imputed copies of a table, pooled into one."""
