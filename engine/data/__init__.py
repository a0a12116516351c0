"""Turns a formula and a table into `Data`: validated rows, which later steps never modify."""
