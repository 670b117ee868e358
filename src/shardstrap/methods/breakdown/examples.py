"""The example that `shardstrap example nsw` writes."""

from functools import partial

from shardstrap.methods.examples import Example, r_dataset

_NSW = """\
# Did job training raise 1978 earnings, and how much selection would overturn the finding?
# The National Supported Work experiment (LaLonde 1986), in Dehejia and Wahba's sample.

[data]
path = "nsw.csv"

[resampling]
draws = 500
seed = 1

# Frontiers for "at least this share gain", comparing men alike in marriage and schooling.
[[analysis]]
name = "training"
method = "breakdown"
outcome = "re78"
treatment = "treat"
cells = ["marr", "nodegree"]
shares = [0.1, 0.25, 0.5]
# step = "auto"   # choose the bootstrap's step by simulation; `shardstrap plan` shows the cost

# Average effects only, with earlier earnings and the rest in a model.
[[analysis]]
name = "training-modelled"
method = "breakdown"
outcome = "re78"
treatment = "treat"
covariates = ["marr", "age", "black", "hisp", "educ", "re74", "re75"]
"""

EXAMPLES = {
    "nsw": Example(
        "Breakdown frontiers for the effect of job training on earnings",
        partial(r_dataset, "causaldata", "nsw_mixtape"),
        _NSW,
    )
}
