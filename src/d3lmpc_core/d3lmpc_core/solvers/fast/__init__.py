"""The default solver: from a predictor to localized responses, then ADMM on trajectories.

It never imports `paper`.
"""
