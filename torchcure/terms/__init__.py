"""The terms that stand beside a part's fixed effects, one kind to a file.

A kind is a subclass of `base.FormulaTerm`, and is listed in `parts.KINDS`. `parts` picks the terms
out of a formula and learns them from the rows.
"""
