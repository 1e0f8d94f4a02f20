"""From a formula's text to trees of operations, which are frozen at the fit.

`parsing` reads the text into terms, and `expressions` reads a factor into a `tree`. Neither of
them evaluates anything. `freezing` fixes what a tree learns from the rows, with `transforms`, and
`coding` turns the factors into columns. `evaluation` walks a tree of `operations`, or of
`user_code`, which `row_independence` tries. `learning` runs all this, and gives a `design`.
"""
