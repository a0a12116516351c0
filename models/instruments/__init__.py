"""Instrumental variables: the score likelihood with instruments in place of the terms."""
