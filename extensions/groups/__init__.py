"""Random effects, such as `(1 | school)`, and fixed effects, such as `| firm`.

The effects are treated as missing data. They are imputed many times from a model with a true
likelihood, the quantile regression is fitted to the rows less their effects, and the fits are
combined by Rubin's rules. Start with `fitting.py`. The maths is in docs/methods/groups.md.

A *factor* is one way to group the rows, such as by school. In the code, a factor is `absorbed` if
it has fixed effects. Each group has a *shift*, which moves all of its quantiles alike, and a
*spread*, which multiplies its errors.

From the formula to the groups
    term.py            reads the bars of a formula, and maps each row's labels to its groups
    membership.py      holds each row's groups, and the sparse design W of the effects

Before sampling
    identification.py  refuses effects that the rows cannot estimate
    unbounded.py       finds the fixed effects of groups whose rows are all censored
    heaps.py           finds heaps of equal responses, which the imputation cannot follow
    clustering.py      chooses the factors by which standard errors are clustered
    least_squares.py   removes rough effects, for the preliminary fit that chooses defaults

The fit
    fitting.py         sets the fit up, and runs its three steps: impute, sample and combine
    means.py           computes the covariates' group means, which join the design
    imputing/          draws the effects and any censored responses, by a Gibbs sampler
    combining/         turns the fits to the rows less their effects into one posterior
    algebra/           solves the sparse mixed model equations
    checks.py          words the warnings

After the fit
    effects.py         holds the draws of the effects, and predicts with them
    spreads.py         holds the draws of the groups' spreads
    questions.py       gives the table of effects, the header's lines and a mixed model to compare
    plots.py           draws the effects
    exports.py         names the effects as Bambi would, for ArviZ
    saving.py          writes the effects to a saved fit, and reads them back

Apart from all of these, `model.py` builds the usual PyMC model, which a user may inspect.
"""
