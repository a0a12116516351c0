"""Random and fixed effects, such as `(1 | school)`, which are imputed and then pooled."""
