"""What a fit found (`Result`), what can be made of it, and the `Posterior` that offers both."""
