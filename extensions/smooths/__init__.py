"""Penalised curves, cycles and surfaces, such as `s(age)`, whose smoothness the data choose."""
