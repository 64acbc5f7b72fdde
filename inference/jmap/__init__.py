"""The joint maximum a posteriori, which the paper takes as its baseline. Read `algorithm` first."""
