"""Survival times that were censored at random, as `event=` declares."""
