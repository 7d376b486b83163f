"""The scheduled methods: generalized gradient, quasi-gradient and random search."""
