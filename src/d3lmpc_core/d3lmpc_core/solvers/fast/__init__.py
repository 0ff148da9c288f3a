"""The default solver: from a predictor to localized responses, then dual ascent in blocks.

It never imports `paper`.
"""
