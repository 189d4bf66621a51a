"""Mixed models of binary outcomes and counts, by maximum likelihood with the Laplace approximation."""
