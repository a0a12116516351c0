"""From the fits to many imputations of the group effects, to one posterior."""
