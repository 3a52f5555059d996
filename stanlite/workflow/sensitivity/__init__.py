"""How evidences, Bayes factors and posteriors move with the priors."""
