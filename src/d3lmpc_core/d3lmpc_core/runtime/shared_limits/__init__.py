"""Makes the commands keep the hard limits on sums of inputs, whatever the plans say."""
