"""What follows the sampling of `LID`: wider intervals where it misfits, and its checks."""
