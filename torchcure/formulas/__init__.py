"""The formula language: from text to trees of operations, which are frozen at the fit.

`parsing` reads the text into terms, and `expressions` turns each factor into a `tree`. Neither of
them evaluates anything. `evaluation` runs a tree of listed operations, `transforms` and
`user_code`. `coding` fixes what a tree learns from the rows, and turns the factors into columns.
`learning` runs all of these steps, and returns a `design`.
"""
