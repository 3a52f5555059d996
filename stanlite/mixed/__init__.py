"""The linear mixed model with a kinship matrix: Gibbs sampling, evidence and variational Bayes."""
