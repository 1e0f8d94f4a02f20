"""Credible intervals for neural networks.

A trained network is nearly linear in its weights, so its gradients in them are features on which
an ordinary penalized term can be fitted. `tangents` makes those features, `small` trains the
networks of a formula's net(...), and `sampling` does the rest for a user's own modules.
"""
