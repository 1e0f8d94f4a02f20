"""The terms that stand beside a part's fixed effects: groups, smooths, ridges and offsets.

`syntax` picks them out of a formula, and `parts` learns a whole part from the rows. Each kind is
a class of frozen data, which makes its columns and names the term of the model that takes them.
"""
