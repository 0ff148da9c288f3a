"""Controllers that are given the model, to compare with. Nothing else in the core imports them."""
